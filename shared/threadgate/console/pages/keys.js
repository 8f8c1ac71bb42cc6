import { get, patch, path, post, remove } from "../lib/api.js";
import { ask, confirm, show, showSecret } from "../lib/dialog.js";
import { fill, h, icon } from "../lib/dom.js";
import { elements, json, number, select, text } from "../lib/form.js";
import { count, dollars, when } from "../lib/format.js";
import { badge, button, empty, facts, heading, paged, refresh, table, toast } from "../lib/ui.js";

const KINDS = {
  standard: ["Standard: for your backend", "Reaches the threads that it makes, and says whom each is for. Never give it to a browser."],
  bound: ["Bound: for one end user", "Reaches that user's threads, and cannot claim to be anyone else. With agents, it is fit for a browser."],
  admin: ["Admin: for your own scripts", "Reaches every thread, and manages keys and tools."],
};

const capField = (value, period = "total") =>
  number("max_spend_usd", "Spending cap in dollars", { value, optional: true, placeholder: "No cap", hint: period === "total" ? "For all that the key ever spends." : `For each ${period}, in UTC.` });

const nameOf = (key) => key.name || key.prefix;

function create() {
  const [about, place] = [h("span", KINDS.standard[1]), h("div.stack")];
  const binding = [
    text("end_user_id", "End user", { required: true }),
    text("agents", "Agents", { optional: true, hint: "Names, with commas between. Without any, the key can call every tool and model." }),
    json("metadata", "Metadata", { optional: true, rows: 2, hint: "Its threads get this, and locks trust it." }),
  ];
  const bound = () => (kind.read() === "bound" ? binding : []);
  const kind = select("scope", "Kind", Object.entries(KINDS).map(([id, [label]]) => [id, label]), {
    hint: about,
    onchange: () => (fill(about, KINDS[kind.read()][1]), fill(place, elements(bound()))),
  });
  const [name, cap] = [text("name", "Name", { required: true, placeholder: "Production backend" }), capField()];
  ask("New key", {
    fields: () => [name, kind, ...bound(), cap],
    body: [name.element, kind.element, place, cap.element],
    action: "Create key",
    async submit(body) {
      const agents = body.agents?.match(/[^,\s]+/g);
      const key = await post("/v1/keys", { ...body, agents, scope: body.scope === "admin" ? "admin" : "standard" });
      showSecret("Your new key", key.secret, ["Send it as x-api-key, or as Authorization: Bearer.", ...(key.warnings ?? [])].join(" "));
      refresh();
    },
  });
}

const changeCap = (key) => ask(`Cap of ${nameOf(key)}`, {
  fields: [capField(key.max_spend_usd, key.period)],
  action: "Save",
  async submit({ max_spend_usd = null }) {
    await patch(path`/v1/keys/${key.id}`, { max_spend_usd });
    refresh();
  },
});

const revoke = (key) => confirm(`Revoke ${nameOf(key)}?`, "It stops working at once, and cannot be brought back. Its threads are kept.", "Revoke",
  async () => (await remove(path`/v1/keys/${key.id}`), refresh()));

async function showUsage(key) {
  const usage = await get(path`/v1/keys/${key.id}/usage`);
  if (!usage.events.length) return toast(`${nameOf(key)} has made no model calls`);
  show(`Usage of ${nameOf(key)}`,
    facts({ Spent: dollars(usage.cost_micros), Cap: usage.cap_micros === null ? "None" : dollars(usage.cap_micros), "Model calls": count(usage.request_count) }),
    table({
      "Latest calls": (event) => h("a", { href: path`#/threads/${event.thread_id}` }, when(event.created_at)),
      Model: (event) => h("code", event.model_slug),
      "#In": (event) => count(event.input_tokens),
      "#Out": (event) => count(event.output_tokens),
      "#Cost": (event) => dollars(event.cost_micros),
    }, usage.events));
}

const COLUMNS = {
  Name: (key) => [h("strong", key.name || "Unnamed"), h("p", h("code.muted", `${key.prefix}…`))],
  Kind: (key) => h("div.chips",
    key.end_user_id ? badge(`Bound to ${key.end_user_id}`, "accent", "lock") : key.scope === "admin" ? badge("Admin", "warn") : badge("Standard"),
    key.agents && badge(`Only ${key.agents.join(", ") || "reads"}`, "accent"),
    key.revoked && badge("Revoked", "bad")),
  Cap: (key) => (key.max_spend_usd === null ? h("span.muted", "None") : dollars(key.max_spend_usd * 1e6)),
  "Last used": (key) => when(key.last_used_at),
  Actions: (key) => [
    button("Usage", () => showUsage(key), "quiet.small", `Usage of ${nameOf(key)}`),
    !key.revoked && button("Cap", () => changeCap(key), "quiet.small", `Cap of ${nameOf(key)}`),
    !key.revoked && button("Revoke", () => revoke(key), "quiet.small.danger", `Revoke ${nameOf(key)}`),
  ],
};

export async function keysPage() {
  return [
    heading("Keys", "Who may call the gateway, and how much they may spend.", button([icon("plus"), "New key"], create, "primary")),
    await paged((cursor) => get("/v1/keys", { cursor }), (keys) =>
      keys.length ? table(COLUMNS, keys)
      : empty("keys", "Only the master key so far", "Make a standard key for your backend, and for each browser a bound key with agents."), "keys"),
  ];
}
