// A strict PLC: node plc.js PORT FOLDER OPTIONS_JSON
// A JSON line on its standard input gives all of its `tags` anew, or changes some values (`set`),
// the `pollMs` of some, or its `serviceLevel`, or has it `reread` its clients' certificates. It
// prints one JSON line when that is done, and one for each write and password that it is sent,
// and for each poll of a device.
// With the option `password` it demands security and a login, and trusts only the certificates
// in FOLDER/server/trusted/certs and FOLDER/users/trusted/certs.
const readline = require("node:readline");
const ua = require("node-opcua");

const [port, folder, more] = process.argv.slice(2);
const options = JSON.parse(more);
const POLICIES = ["Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss"];
const most = options.perRequest ?? 3;
const say = (event) => console.log(JSON.stringify(event));
const certificates = (name) =>
  new ua.OPCUACertificateManager({
    rootFolder: `${folder}/${name}`,
    automaticallyAcceptUnknownCertificate: false,
    // A certificate that leaves the rejected folder before the watcher sees it stays rejected.
    disableFileWatchers: true,
  });

const secured = {
  securityModes: [ua.MessageSecurityMode.SignAndEncrypt],
  securityPolicies: (options.policies ?? POLICIES).map(
    (name) => ua.SecurityPolicy[name],
  ),
  allowAnonymous: false,
  disableDiscovery: options.disableDiscovery,
  userManager: {
    isValidUser(user, password) {
      const accepted = user === "mpcd" && password === options.password;
      say({ login: user, accepted });
      return accepted;
    },
  },
};

// A tag may have a `unit` and a `range`, and lie in folders if its name has slashes.
//   pollMs     its device takes so long to answer, unless the client accepts the cached value
//   showsMs    a written value shows only after so long
//   counts     it is kept in the PLC as an integer, with so many counts for 100
//   clearsMs   the PLC puts it back to 0 after so long
//   flags      bits that are set in its status code
function addTag(namespace, parent, name, tag) {
  const access = tag.writable ? "CurrentRead | CurrentWrite" : "CurrentRead";
  const settings = {
    organizedBy: parent,
    nodeId: tag.numeric ? undefined : `s=${name}`,
    browseName: name.split("/").at(-1),
    dataType: tag.type,
    accessLevel: access,
    userAccessLevel: access,
  };
  const analog = {
    engineeringUnits: ua.makeEUInformation("C62", tag.unit, tag.unit),
    engineeringUnitsRange: { low: tag.range?.[0], high: tag.range?.[1] },
  };
  const node = tag.unit
    ? namespace.addAnalogDataItem({ ...settings, ...analog })
    : namespace.addVariable(settings);
  const plain = ua.StatusCodes[tag.status ?? "Good"];
  const status = tag.flags ? ua.StatusCodes.makeStatusCode(plain, tag.flags) : plain;
  node.show = (value) =>
    node.setValueFromSource({ dataType: tag.type, value }, status, new Date("2020-01-01"));
  node.show(tag.value);
  if (tag.pollMs !== undefined) {
    node.pollMs = tag.pollMs;
    const refreshFunc = (done) => {
      say({ polled: name });
      const answer = () => {
        const value = { dataType: tag.type, value: tag.value };
        done(null, new ua.DataValue({ value, serverTimestamp: new Date() }));
      };
      setTimeout(answer, node.pollMs);
    };
    node.bindVariable({ refreshFunc }, true);
  }
  const write = node.writeAttribute.bind(node);
  node.writeAttribute = (context, request, done) => {
    const { value, sourceTimestamp, serverTimestamp } = request.value;
    const stamped = Boolean(sourceTimestamp || serverTimestamp);
    const report = (error, status) => {
      const type = ua.DataType[value.dataType];
      say({ tag: name, value: value.value, type, status: status.name, ms: Date.now() });
      if (tag.counts) node.show((Math.floor((value.value * tag.counts) / 100) * 100) / tag.counts);
      if (tag.clearsMs !== undefined) setTimeout(() => node.show(0), tag.clearsMs);
      done(error, status);
    };
    if (tag.showsMs) setTimeout(() => node.show(value.value), tag.showsMs);
    if (stamped !== Boolean(tag.needsTimestamp)) report(null, ua.StatusCodes.BadWriteNotSupported);
    else if (tag.forgetful || tag.showsMs) report(null, ua.StatusCodes.Good);
    else write(context, request, report);
  };
  return node;
}

async function main() {
  const server = new ua.OPCUAServer({
    port: Number(port),
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    securityModes: [ua.MessageSecurityMode.None],
    securityPolicies: [ua.SecurityPolicy.None],
    serverCertificateManager: certificates("server"),
    userCertificateManager: certificates("users"),
    serverCapabilities: { operationLimits: { maxNodesPerRead: most, maxNodesPerWrite: most } },
    ...(options.password ? secured : {}),
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  space.registerNamespace("urn:test:other");
  const namespace = space.registerNamespace("urn:test:plc");
  await server.start();
  const [nodes, folders] = [new Map(), new Map([["", space.rootFolder.objects]])];
  const folderOf = (name) => {
    const path = name.split("/").slice(0, -1).join("/");
    const browseName = path.split("/").at(-1);
    if (!folders.has(path)) folders.set(path, namespace.addFolder(folderOf(path), { browseName }));
    return folders.get(path);
  };
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const { set, pollMs, serviceLevel, tags, reread } = JSON.parse(line);
    if (reread) await server.serverCertificateManager.reloadCertificates();
    for (const [name, value] of Object.entries(set ?? {})) nodes.get(name).show(value);
    for (const [name, ms] of Object.entries(pollMs ?? {})) nodes.get(name).pollMs = ms;
    if (serviceLevel !== undefined) {
      const get = () => new ua.Variant({ dataType: "Byte", value: serviceLevel });
      space.findNode(ua.VariableIds.Server_ServiceLevel).bindVariable({ get }, true);
    }
    if (tags) {
      for (const node of nodes.values()) namespace.deleteNode(node);
      nodes.clear();
      for (const [name, tag] of Object.entries(tags)) {
        nodes.set(name, addTag(namespace, folderOf(name), name, tag));
      }
    }
    say({ ready: true });
  }
}

main();
