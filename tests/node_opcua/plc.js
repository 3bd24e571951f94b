// A strict PLC: node plc.js PORT FOLDER OPTIONS_JSON
// Each JSON line on its standard input gives all of its tags anew. It prints one JSON line when
// they are ready, and one for each write and password that it is sent.
// With the option `password` it demands security and a login, and trusts only the certificates
// in FOLDER/server/trusted/certs and FOLDER/users/trusted/certs.
const readline = require("node:readline");
const ua = require("node-opcua");

const [port, folder, more] = process.argv.slice(2);
const options = JSON.parse(more);
const say = (event) => console.log(JSON.stringify(event));
const certificates = (name) =>
  new ua.OPCUACertificateManager({
    rootFolder: `${folder}/${name}`,
    automaticallyAcceptUnknownCertificate: false,
  });

const secured = {
  securityModes: [ua.MessageSecurityMode.SignAndEncrypt],
  securityPolicies: ["Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss"].map(
    (name) => ua.SecurityPolicy[name],
  ),
  allowAnonymous: false,
  userManager: {
    isValidUser(user, password) {
      const accepted = user === "mpcd" && password === options.password;
      say({ login: user, accepted });
      return accepted;
    },
  },
};

function addTag(namespace, parent, name, tag) {
  const access = tag.writable ? "CurrentRead | CurrentWrite" : "CurrentRead";
  const node = namespace.addVariable({
    organizedBy: parent,
    nodeId: `s=${name}`,
    browseName: name,
    dataType: tag.type,
    accessLevel: access,
    userAccessLevel: access,
  });
  const longAgo = new Date("2020-01-01");
  const status = ua.StatusCodes[tag.status ?? "Good"];
  node.setValueFromSource({ dataType: tag.type, value: tag.value }, status, longAgo);
  const write = node.writeAttribute.bind(node);
  node.writeAttribute = (context, request, done) => {
    const { value, sourceTimestamp, serverTimestamp } = request.value;
    const stamped = Boolean(sourceTimestamp || serverTimestamp);
    const report = (error, status) => {
      say({ tag: name, value: value.value, type: ua.DataType[value.dataType], status: status.name });
      done(error, status);
    };
    if (stamped !== Boolean(tag.needsTimestamp)) report(null, ua.StatusCodes.BadWriteNotSupported);
    else if (tag.forgetful) report(null, ua.StatusCodes.Good);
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
    serverCapabilities: { operationLimits: { maxNodesPerRead: 3, maxNodesPerWrite: 3 } },
    ...(options.password ? secured : {}),
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  space.registerNamespace("urn:test:other");
  const namespace = space.registerNamespace("urn:test:plc");
  await server.start();
  let nodes = [];
  for await (const line of readline.createInterface({ input: process.stdin })) {
    for (const node of nodes) namespace.deleteNode(node);
    const tags = Object.entries(JSON.parse(line));
    nodes = tags.map(([name, tag]) => addTag(namespace, space.rootFolder.objects, name, tag));
    say({ ready: true });
  }
}

main();
