// Parts of the page are swapped in place, and only when they have changed, so nothing flickers.
const EVERY_MS = 5000, PATIENCE_MS = 15000;
const lost = document.getElementById("lost");

async function refresh() {
  try {
    const answer = await fetch(location.href, { signal: AbortSignal.timeout(PATIENCE_MS) });
    if (!answer.ok) throw new Error(answer.statusText);
    const fresh = new DOMParser().parseFromString(await answer.text(), "text/html");
    for (const part of document.querySelectorAll("main > [id]")) {
      const next = fresh.getElementById(part.id);
      if (!part.isEqualNode(next)) part.replaceChildren(...next.childNodes);
    }
    document.title = fresh.title;
    lost.hidden = true;
  } catch {
    const last = document.querySelector("#head time").textContent;
    lost.textContent = `No answer from mpcd since ${last}. This page is not live.`;
    lost.hidden = false;
    document.title = "No answer from mpcd";
  }
  setTimeout(refresh, EVERY_MS);
}

setTimeout(refresh, EVERY_MS);
