// A real OpenID provider that signs in whoever `person` is, and whose ID tokens `tamper` can change.
import { once } from "node:events";
import { createServer } from "node:http";

import { decodeJwt, exportJWK, generateKeyPair, SignJWT } from "jose";
import Provider from "oidc-provider";

export async function startIdentityProvider(port, redirectUri) {
  const self = { person: {}, tamper: undefined, rotateKeys };
  let serve;

  async function rotateKeys() {
    const { privateKey } = await generateKeyPair("RS256", { extractable: true });
    const kid = crypto.randomUUID();
    const provider = new Provider(`http://127.0.0.1:${port}`, {
      clients: [{ client_id: "payhook", client_secret: "s3 +&=%/:", redirect_uris: [redirectUri] }],
      jwks: { keys: [{ ...(await exportJWK(privateKey)), kid }] },
      claims: { profile: ["name"], email: ["email"], groups: ["groups"] },
      pkce: { required: () => true },
      features: { devInteractions: { enabled: false } },
      findAccount: (_, sub) => ({ accountId: sub, claims: () => ({ sub, ...self.person }) }),
    });
    provider.use(async (context, next) => {
      if (context.path.startsWith("/interaction/")) {
        const { params } = await provider.interactionDetails(context.req, context.res);
        const grant = new provider.Grant({ accountId: "staff", clientId: "payhook" });
        grant.addOIDCScope(params.scope);
        const result = { login: { accountId: "staff" }, consent: { grantId: await grant.save() } };
        return context.redirect(await provider.interactionResult(context.req, context.res, result));
      }
      await next();
      if (context.path === "/token" && self.tamper) {
        const { signWith = privateKey, ...changes } = self.tamper;
        const token = new SignJWT({ ...decodeJwt(context.body.id_token), ...changes });
        context.body.id_token = await token.setProtectedHeader({ alg: "RS256", kid }).sign(signWith);
      }
    });
    serve = provider.callback();
  }

  await rotateKeys();
  const server = createServer((request, response) => serve(request, response));
  await once(server.listen(port, "127.0.0.1").unref(), "listening");
  server.on("connection", (socket) => socket.unref());
  return self;
}
