// Shows how a form fared: a refusal inside it, an upload's progress, and a success as a passing message.
import { isEdited } from "./morph.js";

const TOAST_MS = 5000;
const toast = document.getElementById("toast");
let toastTimer;

function refusalOf(xhr) {
  if (!xhr.status) return "the server did not answer; check whether the change took effect before you try again";
  try {
    return JSON.parse(xhr.responseText).detail;
  } catch {
    return `the server answered with error ${xhr.status}`;
  }
}

function reveal(element) {
  for (let part = element?.closest("details"); part; part = part.parentElement.closest("details")) part.open = true;
}

// The server names a field as the API does: before a finding or, if the name is no plain word, within it.
const FIELD_NAME = /(?<=^|; )([a-z_]+(?:\.[a-z_]+)?)(?:\.\d+)?(?=: )|(?<![\w/'"-])([a-z]+(?:_[a-z]+)+)(?![\w/'"-])/g;

// The user knows a field by its label, and must be able to see it.
function withLabels(form, text) {
  return text.replace(FIELD_NAME, (whole, before, within) => {
    const name = before ?? within;
    const input = form.elements.namedItem(name) ?? form.elements.namedItem(`option.${name}`);
    const label = input?.labels?.[0];
    if (!label) return whole;
    input.setAttribute("aria-invalid", "true");
    reveal(input);
    const words = (label.querySelector("span") ?? label).textContent.trim();
    return before ? words : `“${words}”`;
  });
}

document.addEventListener("htmx:afterRequest", ({ detail: { requestConfig, xhr, successful } }) => {
  const form = requestConfig.elt;
  if (requestConfig.verb !== "post") return;
  for (const input of form.querySelectorAll("[aria-invalid]")) input.removeAttribute("aria-invalid");
  const text = successful ? "" : withLabels(form, refusalOf(xhr));
  form.querySelector(".form-error").textContent = text.charAt(0).toUpperCase() + text.slice(1);
  form.querySelector("progress")?.toggleAttribute("hidden", true);
  if (!successful) {
    // A refusal that names no field is about something that was entered.
    if (!form.querySelector("[aria-invalid]")) [...form.querySelectorAll("input, option, textarea")].filter(isEdited).forEach(reveal);
    return form.querySelector(".form-error").scrollIntoView({ block: "nearest" });
  }
  if ("reset" in form.dataset) form.reset();
  form.closest("dialog")?.close();
});

// The browser cannot point at a field that it refuses while that is hidden.
document.addEventListener("invalid", ({ target }) => reveal(target), { capture: true });
if (location.hash) reveal(document.getElementById(location.hash.slice(1)));

document.addEventListener("htmx:xhr:progress", ({ target, detail }) => {
  const bar = target.matches("form") && target.querySelector("progress");
  if (bar && detail.total) Object.assign(bar, { hidden: false, max: detail.total, value: detail.loaded });
});

document.addEventListener("done", ({ detail }) => {
  toast.textContent = detail.value;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => toast.replaceChildren(), TOAST_MS);
});

// A part of a form that asks about a change appears with that change.
document.addEventListener("input", ({ target }) => {
  for (const part of target.form?.querySelectorAll("[data-when-changed]") ?? []) {
    if (part.dataset.whenChanged === target.name) part.hidden = target.value === target.defaultValue;
  }
});

document.addEventListener("click", ({ target }) => {
  const { opens, closes, ticks } = target.dataset;
  if (opens) document.getElementById(opens).showModal();
  if (closes !== undefined) target.closest("dialog").close();
  if (ticks) for (const box of target.form.querySelectorAll(`[name=${ticks}]`)) box.checked = target.checked;
});
