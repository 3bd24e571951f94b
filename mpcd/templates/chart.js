// A chart tells its values where it is pointed at or touched. They are read back from its lines.
{
  const tip = Object.assign(document.createElement("div"), { className: "mpcd-tip", role: "tooltip", hidden: true });
  document.body.append(tip);

  function* told(svg, share) {
    const chart = svg.closest("figure").dataset, size = svg.viewBox.baseVal.width, x = share * size;
    const time = (at) => new Date(1000 * (+chart.from + (at / size) * (chart.until - chart.from)) + 30000).toLocaleString(
      "en-GB", { timeZone: chart.zone, weekday: "short", day: "numeric", month: "short", hour: "2-digit", minute: "2-digit" });
    yield time(x);
    for (const line of svg.querySelectorAll("polyline")) {
      const points = [...line.points], i = points.findIndex((point) => point.x > x);
      if (i < 1) continue;
      const [a, b] = [points[i - 1], points[i]], y = a.y + ((b.y - a.y) * (x - a.x)) / (b.x - a.x);
      const value = chart.high - (y / size) * (chart.high - chart.low);
      yield `${line.dataset.label}: ${value.toFixed(chart.digits)} ${chart.unit}`;
    }
    for (const run of svg.querySelectorAll("g rect")) {
      const begins = run.x.baseVal.value, ends = begins + run.width.baseVal.value;
      if (begins <= x && x < ends) yield `${run.parentNode.dataset.label}: on from ${time(begins)} to ${time(ends)}`;
    }
    const near = (6 * size) / svg.getBoundingClientRect().width;
    for (const { dataset: mark } of svg.querySelectorAll(".mark")) {
      if (mark.from - near <= x && x <= +mark.until + near) yield mark.text;
    }
  }

  function point(event) {
    const svg = event.target.closest?.(".mpcd-chart :is(.plot, .lane)")?.querySelector("svg");
    const box = svg?.getBoundingClientRect(), share = svg ? (event.clientX - box.left) / box.width : -1;
    tip.hidden = share < 0;
    if (tip.hidden) return;
    tip.textContent = [...told(svg, share)].slice(0, 8).join("\n");
    tip.style.left = 0;
    tip.style.left = `${Math.max(0, Math.min(event.clientX + 12, document.documentElement.clientWidth - tip.offsetWidth - 4))}px`;
    tip.style.top = `${Math.max(0, event.clientY - tip.offsetHeight - 12)}px`;
  }

  for (const name of ["pointermove", "pointerdown"]) document.addEventListener(name, point);
  document.addEventListener("scroll", () => (tip.hidden = true));
}
