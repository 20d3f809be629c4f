// A refresh changes only what differs, and never what the user has typed, ticked or opened.
const ENTERED = ["value", "checked", "selected"];
const SET_HERE = ["open", "aria-invalid"];

export function isEdited(element) {
  if (element.matches("option")) return element.selected !== element.defaultSelected;
  if (!element.matches("input:not([type=hidden]), textarea")) return false;
  return element.matches(":focus") || element.value !== element.defaultValue || element.checked !== element.defaultChecked;
}

Object.assign(Idiomorph.defaults.callbacks, {
  beforeNodeMorphed: (node, next) => !(node.hasAttribute?.("data-keep") && next.hasAttribute?.("data-keep")),
  beforeAttributeUpdated: (name, element) => !SET_HERE.includes(name) && !(ENTERED.includes(name) && isEdited(element)),
});
