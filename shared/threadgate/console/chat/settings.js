// The playground's settings, and the /call lines that they make possible.

import { drafted } from "../lib/api.js";
import { fill, h, icon, newId } from "../lib/dom.js";
import { elements, number, select, text, values } from "../lib/form.js";
import { oneLine } from "../lib/json.js";
import { button } from "../lib/ui.js";
import { identityFields } from "../tools/identity.js";
import { exampleInput, locksOf, overrideInput } from "../tools/locks.js";

const ECHO = "test/echo";
const MODES = [["explicit", "The ones that I choose"], ["tenant", "All of them"], ["dynamic", "Let the model search"]];

/** Kept from one visit to the next, and through a refresh. */
const last = { model: ECHO, tools_mode: "explicit", system: "", max_tokens: "1024", ...drafted.read() };
last.skipped = new Set(last.skipped);

/** `only` is the id of the one tool or server to offer. `write` puts a line in the message box. */
export function settings({ offers, models, thread, only, write }) {
  if (only) Object.assign(last, { tools_mode: "explicit", skipped: new Set(offers.map(({ id }) => id).filter((id) => id !== only)) });
  const known = h("datalist", { id: newId() }, models.map(({ id }) => h("option", { value: id })));
  const identity = identityFields(thread);
  const model = text("model", "Model", {
    value: last.model, list: known.id, mono: true, required: true,
    hint: models.length > 1 ? "Clear it to see the list." : "For a real model, give the gateway a key such as ANTHROPIC_API_KEY.",
  });
  const mode = select("tools_mode", "Tools", MODES, { value: last.tools_mode });
  const more = [
    text("system", "System prompt", { rows: 3, optional: true, value: last.system }),
    number("max_tokens", "Max tokens", { value: last.max_tokens }),
  ];
  const fields = [model, mode, ...more];
  const choices = h("div.choices", { role: "group", "aria-label": "Tools to offer" },
    offers.length === 0 && h("p.hint", "There are none yet. ", h("a", { href: "#/tools" }, "Make one")),
    offers.map((tool) => h("label", h("input", {
      type: "checkbox", checked: !last.skipped.has(tool.id), oninput: ({ target }) => last.skipped[target.checked ? "delete" : "add"](tool.id),
    }), h("code", tool.name))));
  const [helper, summary] = [h("div.helper"), h("span.muted")];
  const fixed = h("p.hint", "Fixed for this thread. Start a new one to change them.");
  const offered = () => offers.filter(({ id }) => mode.read() !== "explicit" || !last.skipped.has(id));

  const isAgent = () => model.control.value.trim().startsWith("agent/");

  function drawHelper() {
    const dynamic = mode.read() === "dynamic";
    const calls = offered().flatMap((offer) => offer.calls);
    if (model.read() !== ECHO || calls.length === 0) return fill(helper);
    const chosen = () => calls[which.selectedIndex];
    const line = (args) => dynamic
      ? `/call qlaud_multi_execute ${oneLine({ calls: [{ tool: chosen().name, args }] })}`
      : `/call ${chosen().name} ${oneLine(args)}`;
    const override = button([icon("lock"), "With an override"], () => write(line({ ...overrideInput(chosen()), ...exampleInput(chosen()) })), "small");
    const onchange = () => (override.hidden = locksOf(chosen()).size === 0);
    const which = h("select", { "aria-label": "Tool to call", onchange }, calls.map(({ name }) => h("option", name)));
    onchange();
    return fill(helper, which, button("Write /call", () => write(line(exampleInput(chosen()))), "small"), override,
      dynamic && button("Search", () => write(`/call qlaud_search_tools ${oneLine({ intent: chosen().name })}`), "small"));
  }
  function update() {
    for (const one of fields) last[one.name] = one.control.value;
    drafted.write({ ...last, skipped: [...last.skipped] });
    choices.hidden = isAgent() || mode.read() !== "explicit";
    for (const one of [mode, ...more]) one.control.disabled = isAgent();
    fill(summary, [identity[0].read(), model.read()].filter(Boolean).join(" · "));
    drawHelper();
  }
  function fix(on = true) {
    for (const { control } of identity) Object.assign(control, { readOnly: on }, on && { placeholder: "None" });
    fixed.hidden = !on;
  }
  update();
  fix(Boolean(thread));

  return {
    helper, fix,
    fields: [...identity, ...fields],
    identity: () => values(identity),
    turn: () => isAgent() ? values([model]) : ({ ...values(fields), tools: mode.read() === "explicit" ? offered().map(({ id }) => id) : undefined }),
    element: h("details.card.settings", { open: matchMedia("(min-width: 1000px)").matches, oninput: update },
      h("summary", "Settings", summary),
      h("div.stack", elements(identity), fixed, model.element, known, mode.element, choices,
        h("details.more", h("summary", "More settings"), h("div.stack", elements(more))))),
  };
}
