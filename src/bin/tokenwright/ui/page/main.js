// Keeps the edits, and asks the command what they would do.

import { byId, counted, fill, make } from "./dom.js";
import { drawAffected, drawControls, drawDifference, drawPreview, drawValues } from "./draw.js";

/** @type {any} The file's endpoints, clients and revision. */
let state;
/** @type {any} The command's last word on the edits. */
let view;
/** @type {Map<string, {layer: string[], key: string, value: unknown}>} */
const edits = new Map();
/** @type {any[]} What the last click on the button wrote. */
let written = [];
/** Counts requests for a view, so that a late answer is not drawn over newer typing. */
let asked = 0;
let isAsking = false;

/** @param {string} name @param {object} extra */
async function call(name, extra = {}) {
  const body = JSON.stringify({ revision: state?.revision, edits: [...edits.values()], ...extra });
  const response = await fetch(name, {
    method: "POST",
    headers: { "content-type": "application/json" },
    body,
  }).catch(() => {
    throw new Error("the command has stopped; run tokenwright ui again");
  });
  const answer = await response.json().catch(() => ({
    error: `the command answered ${response.status}`,
  }));
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

/** @param {unknown} error */
function fail(error) {
  const message = error instanceof Error ? error.message : String(error);
  byId("failure").firstChild.textContent = `${message[0].toUpperCase()}${message.slice(1)}.`;
  byId("failure").hidden = false;
  byId("failure").scrollIntoView({ block: "nearest" });
}

const endpoint = () =>
  state.endpoints.find((/** @type {any} */ it) => String(it.index) === byId("endpoint").value);

/** @param {?string | undefined} policy @returns {string[]} */
const clientsOf = (policy) =>
  state.realms.find((/** @type {any} */ it) => it.policy === policy)?.clients ?? [];

/** The path to the layer that is being edited, or null while its client is unknown. */
function layer() {
  const path = JSON.parse(byId("layer").value);
  if (path.at(-1) !== "clients") return path;
  const index = clientsOf(path.length > 1 ? path[1] : null).indexOf(byId("layer-client").value);
  return index < 0 ? null : [...path, String(index)];
}

/** A layer as the configuration's messages name it. @param {string[]} path */
const prefixOf = (path) => (path.length ? `${path.slice(0, -1).join(".")}[${path.at(-1)}].` : "");

/** One request at a time, and then one for whatever was typed meanwhile. */
async function update() {
  asked += 1;
  document.querySelector("main")?.setAttribute("aria-busy", "true");
  if (isAsking) return;
  isAsking = true;
  try {
    let answered;
    do {
      answered = asked;
      const fields = ["client", "user", "scope", "upstream", "exchange"].map((
        id,
      ) => [id, byId(id).value]);
      const question = endpoint() && { endpoint: endpoint().index, ...Object.fromEntries(fields) };
      view = await call("view", { layer: layer() ?? [], question });
    } while (answered !== asked);
    draw();
  } catch (error) {
    byId("apply").disabled = true;
    fail(error);
  }
  isAsking = false;
  document.querySelector("main")?.setAttribute("aria-busy", "false");
}

function draw() {
  const { errors, changes } = view;
  drawValues(state.controls, view, prefixOf(layer() ?? []));
  drawPreview(view.before, view.after, state.scope_table);
  drawAffected(view.affected);
  drawDifference(
    changes.length ? changes : written,
    prefixOf,
    !changes.length && written.length > 0,
  );
  byId("apply").disabled = !changes.length || errors.length > 0 || state.read_only;
  byId("discard").disabled = !changes.length;
  byId("show-manifest").disabled = errors.length > 0;
  const statuses = [
    [errors.length, `${counted(errors.length, "error")} to mend`],
    [state.read_only, "The file is read-only"],
    [changes.length, `${counted(changes.length, "change")} not applied`],
    [written.length, `Applied ${counted(written.length, "change")}`],
  ];
  byId("status").textContent = statuses.find(([holds]) => holds)?.[1] ?? "";
}

/** @param {import("./draw.js").Control} control @param {string | boolean | null} value */
function edit({ key }, value) {
  const path = layer();
  const id = JSON.stringify([path, key]);
  const { saved, saved_own } = view.values[key];
  // Going back to what the file means leaves the file as it is.
  if (value === saved || (value === null && !saved_own)) edits.delete(id);
  else edits.set(id, { layer: path, key, value });
  written = [];
  update();
}

/** @param {string} id @param {string[]} names */
const suggest = (id, names) => fill(id, names.map((value) => make("option", { value })));

function chooseEndpoint() {
  const clients = clientsOf(endpoint()?.policy);
  suggest("clients", clients);
  if (!clients.includes(byId("client").value)) byId("client").value = clients[0] ?? "any-client";
  byId("upstream-label").hidden = !endpoint()?.rewrites;
  byId("exchange-label").hidden = !endpoint()?.exchanges;
  if (!endpoint()?.exchanges) byId("exchange").value = "";
}

/** The preview follows the layer, so that an edit shows. */
function chooseLayer() {
  const path = JSON.parse(byId("layer").value);
  const isClient = path.at(-1) === "clients";
  const policy = path.length > 2 ? path[1] : null;
  byId("layer-client-label").hidden = !isClient;
  if (path[0] === "endpoints") byId("endpoint").value = path[1];
  if (isClient) {
    suggest("layer-clients", clientsOf(policy));
    if (!layer()) byId("layer-client").value = clientsOf(policy)[0];
    const serving = state.endpoints.find((/** @type {any} */ it) => it.policy === policy);
    if (serving && endpoint()?.policy !== policy) byId("endpoint").value = serving.index;
  }
  chooseEndpoint();
  chooseClient();
}

function chooseClient() {
  const path = layer();
  const isClient = !byId("layer-client-label").hidden;
  if (isClient && path) byId("client").value = byId("layer-client").value;
  byId("controls").disabled = !path;
  const helps = [
    [!path, "No client has this id."],
    [isClient, "These win over those of the preview's endpoint, and those for all."],
    [path?.length, "These win over those for all. A client's own win over them."],
    [true, "An endpoint's or a client's own settings win over these."],
  ];
  byId("layer-help").textContent = helps.find(([holds]) => holds)?.[1];
  update();
}

/** Refills a select, and keeps its choice if it can. @param {string} id @param {[string, string][]} options */
function offer(id, options) {
  const chosen = byId(id).value;
  fill(
    id,
    options.map(([value, text]) => make("option", { value, selected: value === chosen }, text)),
  );
}

/** @param {any} fresh */
function start(fresh) {
  if (!state) drawControls(fresh.controls, edit);
  state = fresh;
  edits.clear();
  byId("failure").hidden = true;
  byId("file").textContent = state.file;
  const realms = state.realms.filter((/** @type {any} */ it) => it.clients.length);
  offer(
    "layer",
    [
      [[], "All endpoints and clients"],
      ...state.endpoints.map((
        /** @type {any} */ it,
      ) => [["endpoints", String(it.index)], `Endpoint ${it.label}`]),
      ...realms.map((
        /** @type {any} */ { policy },
      ) => (policy === null
        ? [["clients"], "One client"]
        : [["policies", policy, "clients"], `One client of the policy ${policy}`])
      ),
    ].map(([path, text]) => [JSON.stringify(path), text]),
  );
  offer("endpoint", state.endpoints.map((/** @type {any} */ it) => [String(it.index), it.label]));
  suggest("users", state.users);
  chooseEndpoint();
  chooseClient();
}

const load = () => call("state").then(start, fail);

async function apply() {
  byId("apply").disabled = true;
  try {
    const { changes } = await call("view");
    const fresh = await call("apply");
    written = changes;
    start(fresh);
    byId("show-manifest").focus();
  } catch (error) {
    fail(error);
  }
}

async function showManifest() {
  const target = byId("target").value;
  try {
    const { text, has_hidden } = await call("manifest", { target });
    const hidden = has_hidden
      ? " The file's own secrets are hidden, so this copy will not run."
      : "";
    byId("manifest-help").textContent =
      `With default addresses and names.${hidden} For your own: tokenwright render ${target} ${state.file}`;
    byId("manifest-text").textContent = text;
    if (!byId("manifest").open) byId("manifest").showModal();
  } catch (error) {
    byId("manifest").close();
    fail(error);
  }
}

byId("layer").addEventListener("input", chooseLayer);
byId("layer-client").addEventListener("input", chooseClient);
byId("endpoint").addEventListener("input", chooseEndpoint);
for (const id of ["endpoint", "client", "user", "scope", "upstream", "exchange"]) {
  byId(id).addEventListener("input", update);
}
byId("apply").addEventListener("click", apply);
byId("discard").addEventListener("click", load);
byId("reload").addEventListener("click", load);
byId("show-manifest").addEventListener("click", showManifest);
byId("target").addEventListener("input", showManifest);
addEventListener("beforeunload", (event) => {
  if (edits.size) event.preventDefault();
});
load();
