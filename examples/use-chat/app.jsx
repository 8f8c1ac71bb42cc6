// A whole chat app. The gateway keeps the messages and runs the tools, as the user whom the token names.
import { useChat } from "@ai-sdk/react";
import { DefaultChatTransport, lastAssistantMessageIsCompleteWithApprovalResponses } from "ai";
import { createRoot } from "react-dom/client";

const signIn = async () => (await fetch("/login", { method: "POST" })).json(); // your login's library goes here
const headers = async () => ({ authorization: `Bearer ${(await signIn()).token}` });

const api = `${(await signIn()).gateway}/v1/ui/chat/support`;
const id = (sessionStorage.chat ??= crypto.randomUUID());
const stored = await (await fetch(`${api}/${id}`, { headers: await headers() })).json();

function Chat() {
  const chat = useChat({
    id,
    messages: stored.messages,
    resume: true,
    transport: new DefaultChatTransport({ api, headers }),
    sendAutomaticallyWhen: lastAssistantMessageIsCompleteWithApprovalResponses,
  });
  const isBusy = chat.status === "submitted" || chat.status === "streaming";
  // chat.stop() would only stop listening, and the turn would go on.
  const stop = async () => fetch(`${api}/${id}/cancel`, { method: "POST", headers: await headers() });
  const send = (form) => void chat.sendMessage({ text: form.get("text") });

  return (
    <>
      <h1>Support</h1>
      {chat.messages.map((message) => (
        <article key={message.id} className={message.role}>
          {message.parts.map((part, at) => <Part key={at} part={part} decide={chat.addToolApprovalResponse} />)}
        </article>
      ))}
      {chat.error && <p role="alert">{chat.error.message}</p>}
      <form action={send}>
        <input name="text" aria-label="Message" placeholder="/call my_orders" autoComplete="off" required />
        <button>Send</button>
        {isBusy && <button type="button" onClick={stop}>Stop</button>}
      </form>
    </>
  );
}

function Part({ part, decide }) {
  if (part.type === "text") return <p>{part.text}</p>;
  if (part.type !== "dynamic-tool") return null;
  const answer = (approved) => () => decide({ id: part.approval.id, approved });
  return (
    <p>
      <code>{part.toolName} {JSON.stringify(part.input)}</code>{" "}
      {part.state === "approval-requested" && (
        <><button onClick={answer(true)}>Approve</button> <button onClick={answer(false)}>Deny</button></>
      )}
    </p>
  );
}

createRoot(document.querySelector("main")).render(<Chat />);
