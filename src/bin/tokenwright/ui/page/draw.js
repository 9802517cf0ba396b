// Shows what the command has worked out. No rule of the filter's is repeated here.

import { byId, counted, fill, make } from "./dom.js";

/** @typedef {{key: string, label: string, help: string, default: string | boolean, choices: string[]}} Control */
/** @typedef {{path: string, message: string}} Problem */
/** @typedef {{status: number, lines: string[], jwt: ?string, row: ?number, roles: string, proofs: string[], reason: ?string}} Answer */

const UNIT = "response.expires_in.unit";

/** @param {unknown} value */
const shown = (value) => (typeof value === "boolean" ? (value ? "on" : "off") : String(value));

/** @param {Control[]} controls @param {(control: Control, value: string | boolean | null) => void} onEdit */
export function drawControls(controls, onEdit) {
  /** @param {Control} control */
  const block = (control) => {
    const { key, label, help, choices } = control;
    const isSwitch = typeof control.default === "boolean";
    const input = choices.length
      ? make("select", { id: key }, ...choices.map((choice) => make("option", {}, choice)))
      : make("input", {
        id: key,
        type: isSwitch ? "checkbox" : "text",
        autocomplete: "off",
        spellcheck: false,
      });
    input.setAttribute("aria-describedby", `${key}-help ${key}-problems`);
    input.addEventListener("input", () => onEdit(control, isSwitch ? input.checked : input.value));
    const reset = make("button", {
      id: `${key}-reset`,
      type: "button",
      className: "link",
      hidden: true,
    }, "Reset");
    reset.setAttribute("aria-describedby", `${key}-label`);
    reset.addEventListener("click", () => {
      input.focus();
      onEdit(control, null);
    });
    const name = make("label", { id: `${key}-label`, htmlFor: key }, label);
    const head = make(
      "div",
      { className: "head" },
      name,
      make("span", { id: `${key}-source`, className: "source" }),
      reset,
    );
    if (isSwitch) head.prepend(input);
    const caution = make(
      "p",
      { className: "caution" },
      "The two differ by a factor of 1,000: a client that expects the other unit keeps a token far too long, or renews it at once.",
    );
    return make(
      "div",
      { id: `${key}-box`, className: key === UNIT ? "control wide" : "control" },
      head,
      ...(isSwitch ? [] : [input]),
      make(
        "p",
        { id: `${key}-help`, className: "help" },
        `${help} Default: ${shown(control.default)}.`,
      ),
      ...(key === UNIT ? [caution] : []),
      make("ul", { id: `${key}-problems`, className: "problems" }),
    );
  };
  const always = make(
    "div",
    { className: "control" },
    make("p", { className: "always" }, "access_token is always included."),
  );
  const [first, ...fields] = controls.filter(({ key }) => key.startsWith("response.")).map(block);
  fill("fields", [first, always, ...fields]);
  fill("policy", controls.filter(({ key }) => key.startsWith("scope.")).map(block));
  fill("logins", controls.filter(({ key }) => key.startsWith("token.")).map(block));
}

/** @param {Control[]} controls @param {any} view @param {string} prefix the layer's part of a problem's path */
export function drawValues(controls, view, prefix) {
  /** @type {(Problem & {level: string})[]} */
  let problems = ["errors", "warnings"].flatMap((level) =>
    view[level].map((/** @type {Problem} */ it) => ({ ...it, level }))
  );
  /** @param {Problem & {level: string}} problem @param {boolean} isHere */
  const item = ({ path, message, level }, isHere) =>
    make("li", { className: level }, isHere || !path ? message : `${path}: ${message}`);
  for (const { key } of controls) {
    const { value, source, own, saved, saved_own } = view.values[key];
    const input = byId(key);
    if (input.type === "checkbox") input.checked = value;
    else if (input.value !== value) input.value = value;
    const inherited = source === null ? "default" : source ? "from the endpoint" : "from all";
    byId(`${key}-source`).textContent = own ? "set here" : inherited;
    byId(`${key}-reset`).hidden = !own;
    byId(`${key}-box`).classList.toggle("changed", value !== saved || own !== saved_own);
    // An error in another layer, such as a name that now collides there, is shown here too.
    const mine = problems.filter(({ path, level }) =>
      path === prefix + key || (level === "errors" && path.endsWith(key))
    );
    problems = problems.filter((problem) => !mine.includes(problem));
    fill(`${key}-problems`, mine.map((problem) => item(problem, problem.path === prefix + key)));
    input.setAttribute("aria-invalid", String(mine.some(({ level }) => level === "errors")));
  }
  fill("other-problems", problems.map((problem) => item(problem, false)));
}

/** @param {?Answer} before @param {?Answer} after @param {string[][]} table */
export function drawPreview(before, after, table) {
  // The time of day differs between any two answers.
  const gist = (/** @type {string} */ line) =>
    line.replace(/,$/, "").replace(/"\d{4}-\d\d-\d\dT[\d:.]+Z"$/, "");
  for (
    const [id, answer, other, tag]
      of /** @type {const} */ ([["before", before, after, "del"], ["after", after, before, "ins"]])
  ) {
    const theirs = new Set((other ?? answer)?.lines.map(gist));
    const lines = answer?.lines.map((line) =>
      make(theirs.has(gist(line)) ? "span" : tag, {}, `${line}\n`)
    );
    fill(id, lines ?? [before ? "Mend the errors to see this." : "There is nothing to show."]);
    Object.assign(byId(`${id}-status`), {
      textContent: answer?.status,
      hidden: !answer,
      className: answer?.status === 200 ? "badge good" : "badge bad",
    });
  }
  byId("jwt-box").hidden = !after?.jwt;
  byId("jwt").textContent = after?.jwt;
  byId("proofs").hidden = !after?.proofs.length;
  byId("proofs").textContent = `This client can prove itself by ${after?.proofs.join(" or ")}.`;
  const row = after?.row ?? null;
  byId("decision").textContent = row === null
    ? (after ? after.reason ?? "the policy does not run" : "unknown")
    : `${table[row][3]} (roles: ${after?.roles || "none"})`;
  fill(
    "scope-table",
    table.map((cells, index) =>
      make(
        "tr",
        { ariaCurrent: index === row ? "true" : null },
        ...cells.slice(0, 4).map((cell) => make("td", {}, cell)),
      )
    ),
  );
}

/** @param {string} what @param {string} before @param {string} after */
const change = (what, before, after) =>
  make(
    "li",
    {},
    make("span", {}, what),
    make("span", {}, make("del", {}, before), " → ", make("ins", {}, after)),
  );

/** @param {any} affected */
export function drawAffected(affected) {
  const groups = (affected?.groups ?? []).map(
    (/** @type {any} */ { endpoint, clients, count, others, changes }) => {
      const names = clients.map((/** @type {string} */ id) => make("code", {}, id));
      if (count > clients.length) {
        names.push(make("span", {}, `and ${(count - clients.length).toLocaleString("en")} more`));
      }
      if (others) names.push(make("span", {}, others));
      const items = changes.map((/** @type {any} */ it) => change(it.what, it.before, it.after));
      return make(
        "article",
        {},
        make("h3", {}, endpoint),
        make("p", { className: "names" }, ...names),
        make("ul", { className: "changes" }, ...items),
      );
    },
  );
  if (affected?.more_groups) {
    groups.push(
      make(
        "p",
        { className: "help" },
        `And ${counted(affected.more_groups, "more group")}. “tokenwright diff” lists them all.`,
      ),
    );
  }
  fill(
    "affected",
    groups.length ? groups : [
      make(
        "p",
        { className: "help" },
        affected ? "Nobody would get another answer." : "Mend the errors to see this.",
      ),
    ],
  );
  Object.assign(byId("affected-count"), {
    hidden: !affected?.clients,
    textContent: counted(affected?.clients ?? 0, "client"),
  });
}

/** @param {any[]} changes @param {(layer: string[]) => string} prefixOf @param {boolean} areWritten */
export function drawDifference(changes, prefixOf, areWritten) {
  const written = (
    /** @type {unknown} */ value,
  ) => (value === null ? "not set" : JSON.stringify(value));
  const items = changes.map(({ layer, key, before, after }) =>
    change(prefixOf(layer) + key, written(before), written(after))
  );
  const note = areWritten
    ? "These were written."
    : items.length
    ? "Applying writes these, and nothing else."
    : "There is none yet.";
  fill("difference", [
    make("p", { className: "help" }, note),
    make("ul", { className: "changes" }, ...items),
  ]);
}
