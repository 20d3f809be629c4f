// Light or dark: as the system has it, until the user chooses. The cookie lets the server render the choice at once.
const YEAR_S = 365 * 86400;
const root = document.documentElement;
const system = matchMedia("(prefers-color-scheme: dark)");
const announce = () => document.dispatchEvent(new Event("theme"));

document.addEventListener("click", ({ target }) => {
  if (!target.closest("[data-switch-theme]")) return;
  const dark = root.dataset.theme ? root.dataset.theme === "dark" : system.matches;
  root.dataset.theme = dark ? "light" : "dark";
  document.cookie = `packwatch_theme=${root.dataset.theme}; path=/; max-age=${YEAR_S}; samesite=lax`;
  announce();
});
system.addEventListener("change", announce);

/** A colour of the style sheet as a canvas needs it. */
export function colour(name, opacity = 1) {
  const probe = document.body.appendChild(document.createElement("i"));
  probe.style.color = `var(--${name})`;
  const [red, green, blue] = getComputedStyle(probe).color.match(/[\d.]+/g);
  probe.remove();
  return `rgb(${red} ${green} ${blue} / ${opacity})`;
}
