// What a turn can be offered: tools, and MCP servers with their own.

import { all, get, path } from "../lib/api.js";

/** A server in a tool's shape. Its locks and its log are those of all its tools. */
export const asTool = (server) => ({
  ...server,
  config: { lock_input_fields: server.lock_input_fields },
  requires_approval: [true, "after_untrusted"].includes(server.requires_approval) && server.requires_approval,
  home: path`#/connections/${server.id}`,
});

export const homeOf = (tool) => tool.home ?? path`#/tools/${tool.id}`;

/** Each has the `id` to put in a turn's `tools`, a `name`, and in `calls` the tools that the model then gets. */
export async function loadOffers() {
  const [tools, listed] = await Promise.all([all("/v1/tools"), all("/v1/mcp-servers")]);
  const servers = await Promise.all(listed.map((server) => get(path`/v1/mcp-servers/${server.id}`)));
  return [
    ...tools.map((tool) => ({ id: tool.id, name: tool.name, calls: [tool] })),
    ...servers.map((server) => ({ id: server.id, name: `${server.name}/*`, calls: server.tools.map((tool) => ({ ...asTool(server), ...tool })) })),
  ];
}
