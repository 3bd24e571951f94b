// The forms call the same JSON routes as a script would.
{
  const byId = (id) => document.getElementById(id);
  const [refusal, propose, effect, confirm] = ["refusal", "propose", "effect", "confirm"].map(byId);

  async function send(button, method, route, body = {}) {
    refusal.hidden = button.disabled = true;
    try {
      const answer = await fetch(route, { method, headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) });
      const said = await answer.json();
      if (answer.ok) return said;
      refusal.textContent = said.error;
    } catch {
      refusal.textContent = "No answer from mpcd. Look at the list of overrides before you try again.";
    } finally {
      button.disabled = false;
    }
    refusal.hidden = false;
    refusal.scrollIntoView({ block: "nearest" });
  }

  const filledIn = (form) => Object.fromEntries([...new FormData(form)].filter(([, value]) => value));

  function showKind() {
    const { example, all, names } = propose.kind.selectedOptions[0].dataset;
    const options = JSON.parse(names).map((name) => new Option(name, name));
    propose.applies_to.replaceChildren(...options, ...(all ? [new Option(all, "")] : []));
    Object.assign(propose.amount, { placeholder: example, value: "", required: !!example });
    propose.amount.parentNode.hidden = !example;
  }

  byId("login")?.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (await send(event.submitter, "POST", "login", filledIn(event.target))) location.reload();
  });
  byId("logout")?.addEventListener("click", async (event) => {
    if (await send(event.target, "POST", "logout")) location.reload();
  });
  byId("overrides").addEventListener("click", async ({ target }) => {
    const id = target.dataset.withdraw, what = target.closest("li")?.querySelector("b")?.textContent;
    if (id && window.confirm(`Withdraw "${what}"?`) && (await send(target, "DELETE", `overrides/${id}`))) refresh();
  });
  if (propose) {
    showKind();
    propose.kind.addEventListener("change", showKind);
    // Only what has been previewed can be confirmed.
    propose.addEventListener("input", () => (effect.hidden = confirm.hidden = true));
    propose.addEventListener("submit", async (event) => {
      event.preventDefault();
      const asked = filledIn(propose);
      Object.assign(effect, { hidden: false, className: "whole", textContent: "Planning with it and without it…" });
      confirm.hidden = true;
      const said = await send(byId("preview"), "POST", "overrides/preview", asked);
      effect.hidden = confirm.hidden = !said || JSON.stringify(asked) !== JSON.stringify(filledIn(propose));
      if (!said) return;
      const { answer, note, broken = [], tanks_hold } = said.effect;
      effect.textContent = [`${said.override.text}.`, answer, ...broken.map((line) => `Limit broken: ${line}`), note].filter(Boolean).join("\n");
      effect.classList.toggle("bad", tanks_hold === false);
    });
    confirm.addEventListener("click", async () => {
      if (!(await send(confirm, "POST", "overrides", filledIn(propose)))) return;
      propose.reset();
      showKind();
      effect.hidden = confirm.hidden = true;
      refresh();
    });
  }
}
