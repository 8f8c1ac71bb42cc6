// A conversation, drawn from stored rows or from a turn's events.

import { get, path } from "../lib/api.js";
import { fill, h } from "../lib/dom.js";
import { count, dollars, plural } from "../lib/format.js";
import { button, code, notice } from "../lib/ui.js";
import { ToolCard } from "./tool-card.js";

/** The page of rows before `before`, or the newest, oldest first. */
export async function loadRows(threadId, before) {
  const page = await get(path`/v1/threads/${threadId}/messages`, { order: "desc", limit: 100, before_seq: before });
  return { rows: page.data.reverse(), more: page.has_more };
}

export const isQuestion = (row) => row.role === "user" && !row.content.some?.((block) => block.type === "tool_result");

export class Transcript {
  element = h("div.transcript", { role: "log", "aria-label": "Conversation" });
  #cards = new Map();
  #blocks = [];
  #speaker = null;
  #tools;
  #decide;
  #revise;

  /** `decide(id, approve)` answers an approval. `revise` has `edit(seq, text)` and `regenerate(seq)`. */
  constructor(offers, decide, revise) {
    this.#revise = revise;
    this.#tools = new Map(offers.flatMap((offer) => offer.calls).map((tool) => [tool.name, tool]));
    this.#decide = decide;
  }

  /** Replaces what is shown. `found` is the seq of a row to point out. */
  showRows(rows, waiting = [], found) {
    fill(this.element);
    this.#cards.clear();
    this.#speaker = null;
    for (const row of rows) {
      if (isQuestion(row)) this.#speaker = null;
      for (const block of typeof row.content === "string" ? [{ type: "text", text: row.content }] : row.content) {
        if (block.type === "tool_result") this.#card(block.tool_use_id).finish(block.content, block.is_error);
        else this.#block(row.role, block, row.created_at).element.toggleAttribute("data-found", row.seq === found);
      }
      if (isQuestion(row)) this.number(this.#speaker, row);
      if (row.incomplete) this.note("This message broke off.");
    }
    this.#leaveOpen(waiting);
  }

  get hasOpenCalls() {
    return [...this.#cards.values()].some((card) => !card.settled);
  }

  /** A turn also closes calls that it sends no event for, such as those that a new message denies. */
  settle(rows) {
    for (const block of rows.flatMap((row) => row.content)) {
      const card = block.type === "tool_result" && this.#cards.get(block.tool_use_id);
      if (card && !card.settled) card.finish(block.content, block.is_error);
    }
  }

  #leaveOpen(waiting) {
    for (const card of this.#cards.values()) if (!card.settled) card.idle();
    for (const call of waiting) this.take({ ...call, type: "qlaud.approval_required" });
  }

  /** Gives the message's element, to be numbered once its row is known. */
  say(text) {
    this.#speaker = null;
    this.#block("user", { type: "text", text });
    return this.#speaker;
  }

  /** Offers to edit a user's message, if it is all text, and to answer it again. */
  number(message, { seq, content, truncated }) {
    if (!this.#revise || !message) return;
    const isText = !truncated && (typeof content === "string" || content.every((block) => block.type === "text"));
    const text = () => (typeof content === "string" ? content : content.map((block) => block.text).join("\n\n"));
    message.append(h("div.revise",
      isText && button("Edit", () => this.#revise.edit(seq, text()), "quiet.small", `Edit message ${seq}`),
      button("Regenerate", () => this.#revise.regenerate(seq), "quiet.small", `Regenerate from message ${seq}`)));
  }

  note(...body) {
    this.element.append(h("p.turn-note", body));
  }

  take(event) {
    switch (event.type) {
      case "content_block_start":
        this.#blocks[event.index] = this.#block("assistant", event.content_block);
        break;
      case "content_block_delta":
        this.#blocks[event.index]?.write?.(event.delta.text ?? event.delta.thinking ?? event.delta.partial_json ?? "");
        break;
      case "qlaud.tool_dispatch_start":
        this.#card(event.tool_use_id, event.name, event.input).run();
        break;
      case "qlaud.tool_dispatch_done":
        this.#card(event.tool_use_id, event.name).finish(event.output, event.is_error);
        break;
      case "qlaud.approval_required":
        this.#card(event.tool_use_id, event.name, event.input).wait(this.#decide && ((yes) => this.#decide(event.tool_use_id, yes)), event.untrusted_source);
        break;
      case "qlaud.error":
        this.element.append(notice("bad", event.message));
        break;
      case "qlaud.done":
        this.#done(event);
    }
  }

  #done({ usage, cost_micros, iterations, cancelled, hit_max_iterations, pending_approvals, warnings }) {
    this.element.append(...warnings.map((warning) => notice("warn", warning)));
    this.#leaveOpen(pending_approvals);
    if (pending_approvals.length) return;
    const read = usage.input_tokens + usage.cache_read_input_tokens + usage.cache_creation_input_tokens;
    this.note(
      cancelled && h("strong", "Cancelled · "),
      hit_max_iterations && h("strong", "Stopped at the limit of model calls · "),
      `${plural(iterations, "model call")} · ${count(read)} tokens in, ${count(usage.output_tokens)} out · ${dollars(cost_micros)}`);
  }

  #add(role, element) {
    if (this.#speaker?.dataset.role !== role || this.#speaker !== this.element.lastChild) {
      this.#speaker = h("div.message", { "data-role": role }, h("span.who", role === "user" ? "User" : "Model"));
      this.element.append(this.#speaker);
    }
    this.#speaker.append(element);
    return element;
  }

  #card(id, name = "An earlier call", input, at) {
    if (!this.#cards.has(id)) {
      this.#cards.set(id, new ToolCard(name, this.#tools.get(name)));
      this.#add("assistant", this.#cards.get(id).element);
    }
    if (input) this.#cards.get(id).input(input, at);
    return this.#cards.get(id);
  }

  #block(role, block, at) {
    if (block.type === "tool_use") {
      this.#cards.delete(block.id); // a provider may use an id again in a later message
      return this.#card(block.id, block.name, block.input, at);
    }
    const text = new Text(block.text ?? block.thinking ?? "");
    const element =
      block.type === "text" ? h("p.text", { dir: "auto" }, text)
      : block.type === "thinking" ? h("details.more", h("summary", "Thinking"), h("p.text.muted", text))
      // Media is never loaded: its URL is the user's or the model's choice.
      : h("details.more", h("summary", `A block of type ${block.type}`), code(JSON.stringify(block).slice(0, 2000)));
    return { element: this.#add(role, element), write: (piece) => text.appendData(piece) };
  }
}
