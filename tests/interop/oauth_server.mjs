// A real OAuth2 server on the port in the first argument. Its client `basic` sends its secret as Basic.
import Provider from "oidc-provider";

const port = Number(process.argv[2]);
const client = { client_id: "basic", client_secret: "s3 +&=%/:", grant_types: ["client_credentials"] };
new Provider(`http://127.0.0.1:${port}`, {
  clients: [{ ...client, redirect_uris: [], response_types: [] }],
  features: { clientCredentials: { enabled: true }, introspection: { enabled: true } },
  scopes: ["hooks"],
}).listen(port, "127.0.0.1");
