// Talks straight to the gateway, with the signed-in customer's own token.

const [log, form, ideas] = ["#log", "form", "#ideas"].map((selector) => document.querySelector(selector));
const { message, send } = form.elements;

/** What users, models and tools write is only ever set as text. */
function show(kind, text = "") {
  const line = Object.assign(document.createElement("p"), { className: kind, textContent: text });
  log.append(line);
  line.scrollIntoView({ block: "nearest" });
  return line;
}

async function post(url, body, headers) {
  const response = await fetch(url, { method: "POST", headers, body: JSON.stringify(body) });
  if (response.ok) return response;
  const { error } = await response.json();
  throw new Error(error.message ?? error);
}

/** EventSource cannot POST. Each event is one `data:` line, which has its type within it. */
async function* events(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = "", read; !(read = await reader.read()).done; ) {
    const lines = (rest + read.value).split("\n");
    rest = lines.pop();
    for (const line of lines) if (line.startsWith("data: ")) yield JSON.parse(line.slice(6));
  }
}

/** A token lasts a minute, so each request gets a new one, as a login's own library would see to. */
const signIn = async () => (await post("login/token", {})).json();

async function api(path, body) {
  const { gateway, token } = await signIn();
  return post(gateway + path, body, { authorization: `Bearer ${token}` });
}

let thread;

async function turn(content) {
  thread ??= await (await api("/v1/threads", {})).json(); // the token says whose it is
  const response = await api(`/v1/threads/${thread.id}/messages`, { model: "agent/support", content, stream: true });
  message.value = "";
  for (const button of log.querySelectorAll("button")) button.remove(); // a new message denies what waits
  show("user", content);
  await follow(response);
}

async function follow(response) {
  const calls = new Map();
  let answer;
  for await (const event of events(response)) {
    if (event.type === "message_start") answer = null;
    if (event.delta?.type === "text_delta") (answer ??= show("agent")).append(event.delta.text);
    if (event.type === "qlaud.tool_dispatch_start") calls.set(event.tool_use_id, show("tool", `Calling ${event.name}… `));
    if (event.type === "qlaud.tool_dispatch_done") calls.get(event.tool_use_id).append(event.is_error ? "failed" : "done");
    if (event.type === "qlaud.approval_required") ask(event);
    if (event.type === "qlaud.error") show("error", event.message);
    if (event.type === "qlaud.done") return;
  }
  throw new Error("The connection closed before the answer was whole.");
}

function ask({ tool_use_id, name, input, untrusted_source }) {
  const why = untrusted_source ? ` This chat has read what others wrote (${untrusted_source.name ?? untrusted_source.kind}).` : "";
  const line = show("ask", `Run ${name} with ${JSON.stringify(input)}?${why}\n`);
  const buttons = Object.entries({ Approve: true, Deny: false }).map(([label, approve]) => {
    const onclick = () =>
      busy(async () => {
        const response = await api(`/v1/threads/${thread.id}/approvals/${tool_use_id}`, { approve, stream: true });
        for (const button of buttons) button.remove();
        await follow(response);
      });
    return Object.assign(document.createElement("button"), { textContent: label, onclick });
  });
  line.append(...buttons);
  line.scrollIntoView({ block: "nearest" });
}

async function busy(work) {
  send.disabled = true;
  await work().catch((error) => show("error", error.message));
  send.disabled = false;
}

form.onsubmit = (event) => {
  event.preventDefault();
  busy(() => turn(message.value));
};
ideas.onclick = ({ target }) => {
  if (!target.value) return;
  message.value = target.value;
  send.click();
};
busy(async () => {
  document.querySelector("#user").textContent = `Signed in as ${(await signIn()).user}`;
});
