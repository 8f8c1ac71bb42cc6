"""An agent's tools as an MCP server."""
