// One tool call in a conversation, from the model's first token to its result.

import { fill, h, icon } from "../lib/dom.js";
import { unpack, visible } from "../lib/json.js";
import { badge, button, code, labelled } from "../lib/ui.js";
import { locksOf, overridden } from "../tools/locks.js";
import { homeOf } from "../tools/offers.js";

export class ToolCard {
  #status = h("span");
  #input = h("div.stack.tight");
  #end = h("div");
  #partial = "";
  #name;
  #tool;
  settled = false;

  /** `tool` is the registered tool of that name, if there is one. */
  constructor(name, tool) {
    this.#name = name;
    this.#tool = tool;
    this.element = h("div.tool-card", { role: "group", "aria-label": `Call of ${name}` },
      h("header", icon("tools"), h("code.grow", visible(name)), tool && h("a", { href: `${homeOf(tool)}/log` }, "Log"), this.#status),
      this.#input, this.#end);
    this.#mark("Writing");
  }

  #mark(text, tone) {
    fill(this.#status, badge(text, tone));
  }

  write(piece) {
    fill(this.#input, labelled("Input", code((this.#partial += piece))));
  }

  /** Of a call made `at` a time before the tool last changed, it is not known what was locked. */
  input(value, at = Infinity) {
    const [locked, dropped] = this.#tool?.updated_at <= at ? [[...locksOf(this.#tool).keys()], overridden(this.#tool, value)] : [[], []];
    const names = (list) => list.map((name, index) => [index > 0 && ", ", h("code", name)]);
    fill(this.#input, labelled("Input", code(value)), locked.length > 0 && h("p.lock-note", { "data-tone": dropped.length ? "warn" : null },
      icon("lock"),
      dropped.length
        ? h("span", "Override blocked: the model's ", names(dropped), " is dropped, and the thread's is used.")
        : h("span", "Filled in from the thread: ", names(locked))));
  }

  run() {
    this.#mark("Running", "accent");
    fill(this.#end);
  }

  idle() {
    this.#mark("No result yet");
    fill(this.#end);
  }

  /** Without `decide`, the card only says that it waits. */
  wait(decide, source) {
    this.#mark("Needs approval", "warn");
    const why = source && h("p.hint", `The model has read text that someone else may have written: ${source.name ?? source.kind}.`);
    fill(this.#end, why, decide && h("div.actions",
      button("Approve", () => decide(true), "primary.small", `Approve ${this.#name}`),
      button("Deny", () => decide(false), "small", `Deny ${this.#name}`)));
  }

  finish(output, failed) {
    this.settled = true;
    const refused = failed && typeof output === "string" && output.startsWith("Not run");
    this.#mark(refused ? "Not run" : failed ? "Failed" : "Done", refused ? null : failed ? "bad" : "good");
    fill(this.#end, labelled("Result", code(unpack(output))));
  }
}
