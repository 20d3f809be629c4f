// A refresh changes only what differs, and never what the user has typed, ticked or opened.
const isTyped = (element) => element.matches("input:not([type=hidden]), textarea, select, option");

Object.assign(Idiomorph.defaults.callbacks, {
  beforeNodeMorphed: (node, next) => !(node.hasAttribute?.("data-keep") && next.hasAttribute?.("data-keep")),
  beforeAttributeUpdated: (name, element) =>
    name !== "open" && !(["value", "checked", "selected", "aria-invalid"].includes(name) && isTyped(element)),
});
