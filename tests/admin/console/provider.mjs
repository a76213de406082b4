// A real OpenID provider on loopback. Arguments: the oidc-provider folder, a port, and JSON with
// `clients` and, if wanted, `tls` (a PEM file), `onlyPost` and `thinIdTokens`.
// Its sign-in page is ours, since the built-in one loads fonts from another host.

import { generateKeyPairSync } from "node:crypto";
import { readFileSync } from "node:fs";
import http from "node:http";
import https from "node:https";
import { text } from "node:stream/consumers";
import { pathToFileURL } from "node:url";

const [folder, port, options] = process.argv.slice(2);
const { clients, tls, onlyPost, thinIdTokens } = JSON.parse(options);
const { default: Provider } = await import(pathToFileURL(`${folder}/lib/index.js`));
const { privateKey } = generateKeyPairSync("rsa", { modulusLength: 2048 });
const profiles = new Map();

function claimsOf(sub, use) {
  if (use === "userinfo" && sub === "without-userinfo") throw new Error("Not for this subject");
  const profile = profiles.get(sub);
  return use === "id_token" ? { sub, email: profile.email } : { sub, ...profile };
}

const provider = new Provider(`${tls ? "https" : "http"}://127.0.0.1:${port}`, {
  clients,
  ...(onlyPost && { clientAuthMethods: ["client_secret_post"] }),
  // A thin ID token has the address, but only userinfo says whether it is verified.
  conformIdTokenClaims: !thinIdTokens,
  jwks: { keys: [privateKey.export({ format: "jwk" })] },
  cookies: { keys: ["only-for-tests"] },
  pkce: { required: () => true },
  claims: { openid: ["sub", "amr"], email: ["email", "email_verified"] },
  features: { devInteractions: { enabled: false } },
  findAccount: (_, sub) => ({ accountId: sub, claims: (use) => claimsOf(sub, use) }),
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

function answer(request, response) {
  // The library would take the secret in either place.
  if (onlyPost && request.url === "/token" && request.headers.authorization) {
    return response.writeHead(401).end();
  }
  return (request.url.startsWith("/interaction/") ? interact : protocol)(request, response);
}

const pem = tls && readFileSync(tls);
const server = pem ? https.createServer({ key: pem, cert: pem }) : http.createServer();
server.on("request", answer).listen(port, "127.0.0.1");
