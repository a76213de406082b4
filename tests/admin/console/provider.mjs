// A real OpenID provider on loopback. Arguments: the oidc-provider folder, a port, the clients.
// Its sign-in page is ours, since the built-in one loads fonts from another host.

import { generateKeyPairSync } from "node:crypto";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { pathToFileURL } from "node:url";

const [folder, port, clients] = process.argv.slice(2);
const { default: Provider } = await import(pathToFileURL(`${folder}/lib/index.js`));
const { privateKey } = generateKeyPairSync("rsa", { modulusLength: 2048 });
const profiles = new Map();

const provider = new Provider(`http://127.0.0.1:${port}`, {
  clients: JSON.parse(clients),
  jwks: { keys: [privateKey.export({ format: "jwk" })] },
  cookies: { keys: ["only-for-tests"] },
  pkce: { required: () => true },
  claims: { openid: ["sub", "amr"], email: ["email", "email_verified"] },
  features: { devInteractions: { enabled: false } },
  findAccount: (_, sub) => ({ accountId: sub, claims: () => ({ sub, ...profiles.get(sub) }) }),
});

const SIGN_IN_PAGE = `<!doctype html><title>Provider</title><form method="post">
  <label>Subject <input name="subject"></label><label>Email <input name="email"></label>
  <label>Verified <input type="checkbox" name="verified"></label>
  <label>Methods <input name="methods"></label>
  <button>Continue</button><button name="deny" value="yes">Deny</button></form>`;

async function interact(request, response) {
  if (request.method === "GET") {
    return response.setHeader("Content-Type", "text/html").end(SIGN_IN_PAGE);
  }
  const form = new URLSearchParams(await text(request));
  if (form.has("deny")) {
    return provider.interactionFinished(request, response, { error: "access_denied" });
  }
  const accountId = form.get("subject");
  profiles.set(accountId, { email: form.get("email"), email_verified: form.has("verified") });
  const { params } = await provider.interactionDetails(request, response);
  const grant = new provider.Grant({ accountId, clientId: params.client_id });
  grant.addOIDCScope(params.scope);
  return provider.interactionFinished(request, response, {
    login: { accountId, amr: form.get("methods").split(" ") },
    consent: { grantId: await grant.save() },
  });
}

const protocol = provider.callback();
createServer((request, response) =>
  (request.url.startsWith("/interaction/") ? interact : protocol)(request, response),
).listen(port, "127.0.0.1");
