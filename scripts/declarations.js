// Reads the exports of an entry from the declarations that the build makes of the source.
import { existsSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { parseSync } from "rolldown/utils";

const KINDS = {
  TSDeclareFunction: "function",
  ClassDeclaration: "class",
  VariableDeclaration: "constant",
  TSInterfaceDeclaration: "type",
  TSTypeAliasDeclaration: "type",
};

/** A longer type would not help at a glance, so only its name is shown. */
const MAX_TYPE_LENGTH = 160;

function oneLine(code) {
  return code
    .replace(/\/\*.*?\*\//gs, "")
    .replace(/import\("[^"]*"\)\./g, "")
    .replace(/\s+/g, " ")
    .replace(/; }/g, " }")
    .replace(/\.\.\.\w+: \[\]/, "")
    .replace(/(, )\)/, ")")
    .replace(/^declare |^function |;$/g, "")
    .replace(/^function /, "")
    .trim();
}

/** The first sentence of a JSDoc comment. */
export function firstSentence(comment) {
  const text = comment
    .replace(/^\s*\*+ ?/gm, "")
    .split(/^\s*@|\n\s*\n/m)
    .find((part) => part.trim() !== "");
  const line = (text ?? "").replace(/\s+/g, " ").trim();
  // A full stop in backticks ends nothing.
  return /^(?:`[^`]*`|[^`])*?\.(?= |$)/.exec(line)?.[0] ?? line;
}

function memberName(member, textOf) {
  if (member.type === "TSCallSignatureDeclaration") return "(…)";
  if (member.key === undefined || member.computed || member.key.type === "PrivateIdentifier") return [];
  if (member.accessibility === "private" || member.accessibility === "protected") return [];
  if (member.kind === "constructor") return oneLine(textOf(member));
  const name = `${member.static ? "static " : ""}${textOf(member.key)}${member.optional ? "?" : ""}`;
  return member.kind === "method" ? `${name}()` : name;
}

/** A class or an interface has a `shape`, and anything else a `signature`. `find` looks up a name in scope. */
function describe(node, source, find) {
  const textOf = ({ start, end }) => source.slice(start, end);
  const head = () => oneLine(source.slice(node.start, (node.typeParameters ?? node.id).end));
  if (node.body) {
    const parents = node.extends ?? (node.superClass ? [node.superClass] : []);
    const bases = parents.map((parent) => {
      const { name } = parent.expression ?? parent;
      return { name, text: oneLine(textOf(parent)), find: () => find(name)?.forms[0].shape };
    });
    return {
      shape: { head: head(), bases, members: node.body.body.flatMap((each) => memberName(each, textOf)) },
    };
  }
  const text = oneLine(textOf(node));
  return {
    signature: node.type === "TSTypeAliasDeclaration" && text.length > MAX_TYPE_LENGTH ? head() : text,
  };
}

/** Replaces each base that a reader cannot look up with its members. */
function flatten({ bases, members }, publicNames) {
  const parts = bases.map(({ name, text, find }) => {
    const shape = publicNames.has(name) ? undefined : find();
    return shape === undefined ? { bases: [text], members: [] } : flatten(shape, publicNames);
  });
  const inherited = parts.flatMap((part) => part.members).filter((name) => !name.startsWith("constructor("));
  return {
    bases: [...new Set(parts.flatMap((part) => part.bases))],
    members: [...new Set([...members, ...inherited])],
  };
}

/** The signature of a form, on one line. `publicNames` are all that any entry exports. */
export function signatureOf({ signature, shape }, publicNames) {
  if (shape === undefined) return signature;
  const { bases, members } = flatten(shape, publicNames);
  const heritage = bases.length === 0 ? "" : ` extends ${bases.join(", ")}`;
  return shape.head + heritage + (members.length === 0 ? "" : ` { ${members.join("; ")} }`);
}

function declarationFile(path) {
  const base = path.replace(/\.[jt]s$/, "");
  return existsSync(`${base}.d.ts`) ? `${base}.d.ts` : `${base}.d.mts`;
}

/**
 * What a module exports, as a map from each name to `{ kind, forms }`. A form is one declaration, with
 * its `summary`, and an overloaded function has several.
 */
export function exportsOf(path) {
  const file = declarationFile(path);
  const source = readFileSync(file, "utf8");
  const { program, comments, errors } = parseSync(file, source);
  if (errors.length > 0) throw new Error(`${file}: ${errors[0].message}`);
  const from = (node) => exportsOf(join(dirname(file), node.source.value));

  const declared = new Map();
  const exported = new Map();
  for (const statement of program.body) {
    const node = statement.declaration ?? statement;
    if (!(node.type in KINDS)) continue;
    const { name } = node.id ?? node.declarations[0].id;
    const comment = comments.findLast(({ end }) => end <= statement.start);
    const isAttached = comment?.type === "Block" && source.slice(comment.end, statement.start).trim() === "";
    const form = {
      ...describe(node, source, (name) => local(name)),
      summary: isAttached ? firstSentence(comment.value) : "",
    };
    declared.set(name, { kind: KINDS[node.type], forms: [...(declared.get(name)?.forms ?? []), form] });
    if (node !== statement) exported.set(name, declared.get(name));
  }

  const local = (name) => {
    const isIt = (specifier) => specifier.local.name === name;
    const origin = program.body.find(
      (node) => node.type === "ImportDeclaration" && node.specifiers.some(isIt),
    );
    if (origin === undefined) return declared.get(name);
    return origin.source.value.startsWith(".")
      ? from(origin).get(origin.specifiers.find(isIt).imported.name)
      : undefined;
  };
  for (const node of program.body) {
    if (node.type === "ExportAllDeclaration") for (const [name, item] of from(node)) exported.set(name, item);
    if (node.type !== "ExportNamedDeclaration") continue;
    const others = node.source && from(node);
    for (const specifier of node.specifiers) {
      const { name } = specifier.local;
      const item = others ? others.get(name) : local(name);
      if (item === undefined) throw new Error(`${file}: cannot find the declaration of ${name}`);
      exported.set(specifier.exported.name, item);
    }
  }
  return exported;
}
