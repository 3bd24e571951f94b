// Parts of the page are swapped in place, and only when they have changed, so nothing flickers.
const EVERY_MS = 5000, PATIENCE_MS = 10000;
const lost = document.getElementById("lost");
let nextRefresh = setTimeout(refresh, EVERY_MS);

async function refresh() {
  try {
    const answer = await fetch(location.href, { signal: AbortSignal.timeout(PATIENCE_MS) });
    if (!answer.ok) throw new Error(answer.statusText);
    const fresh = new DOMParser().parseFromString(await answer.text(), "text/html");
    // A login that has run out changes the forms, which are not swapped.
    if (fresh.body.dataset.user !== document.body.dataset.user) location.reload();
    for (const part of document.querySelectorAll("[data-live]")) {
      const next = fresh.getElementById(part.id);
      if (!part.isEqualNode(next)) part.replaceChildren(...next.childNodes);
    }
    document.title = fresh.title;
    lost.dataset.advice = fresh.getElementById("lost").dataset.advice;
    lost.hidden = true;
  } catch {
    const last = document.querySelector("#head time").textContent;
    lost.textContent = `No answer from mpcd since ${last}. This page is not live. ${lost.dataset.advice}`;
    lost.hidden = false;
    document.title = "No answer from mpcd";
  }
  clearTimeout(nextRefresh);
  nextRefresh = setTimeout(refresh, EVERY_MS);
}
