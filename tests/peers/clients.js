// Usage: node clients.js FUNCTION JSON
// Runs a real client, and prints its result as JSON.

import process from "node:process";
import * as openid from "openid-client";
import { auth } from "@modelcontextprotocol/sdk/client/auth.js";
import { ClientCredentialsProvider } from "@modelcontextprotocol/sdk/client/auth-extensions.js";

const overHttp = { execute: [openid.allowInsecureRequests] };

async function authentication({ secret, jwk, basic }) {
  if (!jwk) return basic ? openid.ClientSecretBasic(secret) : openid.ClientSecretPost(secret);
  return openid.PrivateKeyJwt(
    await crypto.subtle.importKey("jwk", jwk, "Ed25519", false, ["sign"]),
  );
}

const clients = {
  async openidClient({ issuer, id, algorithm, parameters, ...proof }) {
    const way = await authentication(proof);
    const config = await openid.discovery(new URL(issuer), id, {}, way, { ...overHttp, algorithm });
    const tokens = await openid.clientCredentialsGrant(config, parameters);
    return { server: config.serverMetadata(), tokens };
  },

  async dpopClient({ issuer, id, secret, algorithm, user, api }) {
    const way = secret ? openid.ClientSecretBasic(secret) : openid.None();
    const config = await openid.discovery(new URL(issuer), id, {}, way, overHttp);
    const handle = async () =>
      openid.getDPoPHandle(config, await openid.randomDPoPKeyPair(algorithm));
    const [own, thief] = [{ DPoP: await handle() }, { DPoP: await handle() }];
    const call = (tokens, options) =>
      openid
        .fetchProtectedResource(
          config,
          tokens.access_token,
          new URL(api),
          "GET",
          null,
          undefined,
          options,
        )
        .then(({ status }) => status, ({ cause: [first] }) =>
          `${first.scheme} ${first.parameters.error}`);
    const first = await openid.genericGrantRequest(config, "password", user, own);
    const next = await openid.refreshTokenGrant(config, first.refresh_token, {}, own);
    const stolen = await openid.refreshTokenGrant(config, next.refresh_token, {}, thief)
      .catch(({ error }) => ({ error }));
    const calls = [
      await call(first, own),
      await call(next, own),
      await call(next, thief),
      await call(next),
    ];
    return { type: next.token_type, calls, stolen: stolen.error };
  },

  async mcpClient({ url, id, secret, scope }) {
    const provider = new ClientCredentialsProvider({ clientId: id, clientSecret: secret, scope });
    await auth(provider, { serverUrl: url });
    const { access_token } = provider.tokens();
    const { status } = await fetch(url, { headers: { authorization: `Bearer ${access_token}` } });
    return { status };
  },
};

const [name, json] = process.argv.slice(2);
const result = await clients[name](JSON.parse(json)).catch(({ message, error, cause }) => ({
  thrown: { message, error, cause },
}));
console.log(JSON.stringify(result));
