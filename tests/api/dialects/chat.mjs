// What `useChat` does, without React: node chat.mjs PACKAGE URL TOKEN. It prints what the user would see after each step.
const [name, url, token] = process.argv.slice(2);
const ai = await import(name);
const api = `${url}/v1/ui/chat/support`;
const headers = { authorization: `Bearer ${token}` };

class Chat extends ai.AbstractChat {}

function open(id, messages = []) {
  const state = {
    status: "ready", messages,
    pushMessage(message) { this.messages = [...this.messages, message]; },
    popMessage() { this.messages = this.messages.slice(0, -1); },
    replaceMessage(at, message) { this.messages = this.messages.with(at, structuredClone(message)); },
    snapshot: structuredClone,
  };
  const chat = new Chat({
    id, state,
    transport: new ai.DefaultChatTransport({ api, headers }),
    sendAutomaticallyWhen: (now) => ai.lastAssistantMessageIsCompleteWithApprovalResponses(now) || ai.lastAssistantMessageIsCompleteWithToolCalls(now),
    onToolCall({ toolCall: { toolName, toolCallId } }) {
      ran.push(toolName);
      chat.addToolOutput({ tool: toolName, toolCallId, output: { city: "Oslo" } });
    },
  });
  return chat;
}

const [seen, ran] = [{}, []];
const shown = (messages) => messages.map(({ parts }) => parts.filter(({ type }) => type !== "step-start").map((part) => part.text ?? `${part.toolName ?? part.type} ${part.state}`));
const last = (chat) => chat.messages.at(-1)?.parts.at(-1) ?? {};
const stored = async (id) => ai.validateUIMessages(await (await fetch(`${api}/${id}`, { headers })).json());

async function until(chat, check) {
  for (let waits = 0; !check(); waits++) {
    if (waits > 6000) throw new Error(`${chat.id} is stuck: ${JSON.stringify([chat.status, shown(chat.messages)])}`);
    if (chat.error) throw chat.error;
    await new Promise((resolve) => setTimeout(resolve, 5));
  }
}

/** Once it is at rest, a reload must show the same. */
async function note(step, chat) {
  await until(chat, () => chat.status === "ready" && last(chat).state === "done");
  const reloaded = await stored(chat.id);
  seen[step] = { shown: shown(chat.messages), reloaded: shown(reloaded), sameIds: `${reloaded.map(({ id }) => id)}` === `${chat.messages.map(({ id }) => id)}` };
}

let chat = open("tools");
await chat.sendMessage({ text: '/call lookup {"user_id": "bob"}' });
await note("tool", chat);

for (const approved of [true, false]) {
  chat = open(`approve ${approved}`.replace(" ", "-"));
  await chat.sendMessage({ text: "/call refund {}" });
  chat = open(chat.id, await stored(chat.id));
  await chat.addToolApprovalResponse({ id: last(chat).approval.id, approved });
  await note(chat.id, chat);
}

chat = open("client");
await chat.sendMessage({ text: "/call locate {}" });
await note("client", chat);

chat = open("both");
await chat.sendMessage({ text: "/call refund {}\n/call locate {}" });
await chat.addToolApprovalResponse({ id: last(chat).approval.id, approved: false });
await note("both", chat);

chat = open("edits");
await chat.sendMessage({ text: "One" });
await chat.sendMessage({ text: "Two" });
await chat.sendMessage({ text: "Three" });
await chat.sendMessage({ text: "Deux", messageId: chat.messages[2].id });
await note("edit", chat);
await chat.regenerate();
await note("regenerate", chat);

// The model of these chats holds its answer after the first word, until the test is told.
const tell = (what) => fetch(`${process.env.CUE}/${what}`);
chat = open("resume");
await tell("hold");
await chat.sendMessage({ text: "Refund it" });
chat.addToolApprovalResponse({ id: last(chat).approval.id, approved: true });
await until(chat, () => last(chat).text === "Hello");
await chat.stop();
chat = open(chat.id, await stored(chat.id));
const resumed = chat.resumeStream();
await until(chat, () => last(chat).text === "Hello");
await tell("release");
await resumed;
await note("resume", chat);

for (const step of ["cancel", "interrupt"]) {
  chat = open(step);
  await tell("hold");
  const sending = chat.sendMessage({ text: "Go" });
  await until(chat, () => last(chat).text === "Hello");
  if (step === "cancel") await fetch(`${api}/${step}/cancel`, { method: "POST", headers });
  else await chat.stop();
  await sending;
  if (step === "interrupt") await chat.sendMessage({ text: "Stop" });
  await chat.resumeStream();
  await note(step, chat);
}
console.log(JSON.stringify({ ...seen, ran }));
