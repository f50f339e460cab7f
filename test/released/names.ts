// The names that a checkout's subpaths export, as the compiler sees them.
import { readdirSync } from "node:fs";
import { basename, join } from "node:path";
import ts from "typescript";

const HIDDEN = ts.ModifierFlags.Private;

/** `Disk#read` is a member of an instance, `Disk.x` one of the value, and `f(1).x` one of an argument or `f().x` a result. */
export function namesOf(checkout) {
  const entries = readdirSync(join(checkout, "entries")).map((name) => join(checkout, "entries", name));
  const { config } = ts.readConfigFile(join(checkout, "tsconfig.json"), ts.sys.readFile);
  const { options } = ts.convertCompilerOptionsFromJson(config.compilerOptions, checkout);
  const program = ts.createProgram(entries, { ...options, typeRoots: [join(checkout, "node_modules/@types")] });
  const checker = program.getTypeChecker();

  const isOursAndVisible = (declaration) =>
    !declaration.getSourceFile().fileName.includes("/node_modules/") &&
    !(ts.getCombinedModifierFlags(declaration) & HIDDEN) &&
    !(declaration.name && ts.isPrivateIdentifier(declaration.name));
  const alternativesOf = (type) => (type.isUnion() ? type.types : [type]);
  const membersOf = (type) =>
    alternativesOf(type)
      .flatMap((alternative) => checker.getPropertiesOfType(alternative))
      .filter(({ declarations }) => declarations?.some(isOursAndVisible));
  // The compiler gives a key that is a symbol a serial number.
  const nameOf = ({ name }) => name.replace(/^__@(\w+)@\d+$/, "[$1]");

  /** The fields of options and results, whose types need not have a name. A class is listed under its own. */
  function fieldsOf(path, type) {
    const plain = alternativesOf(checker.getAwaitedType(type) ?? type).filter(
      ({ symbol }) => !(symbol?.flags & ts.SymbolFlags.Class),
    );
    return plain.flatMap(membersOf).map((member) => `${path}.${nameOf(member)}`);
  }

  const signaturesOf = (path, type) =>
    [...type.getCallSignatures(), ...type.getConstructSignatures()].flatMap((signature) => [
      ...signature.parameters.flatMap((parameter, at) =>
        fieldsOf(`${path}(${at})`, checker.getTypeOfSymbol(parameter)),
      ),
      ...fieldsOf(`${path}()`, signature.getReturnType()),
    ]);

  const contentsOf = (name, separator, type) => [
    ...alternativesOf(type).flatMap((option) => (option.isStringLiteral() ? `${name} "${option.value}"` : [])),
    ...signaturesOf(name, type),
    ...membersOf(type).flatMap((member) => {
      const path = name + separator + nameOf(member);
      return [path, ...signaturesOf(path, checker.getTypeOfSymbol(member))];
    }),
  ];

  function describe(exported) {
    const { name } = exported;
    const symbol = exported.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(exported) : exported;
    const isValue = symbol.flags & ts.SymbolFlags.Value && !exported.declarations.some(ts.isTypeOnlyExportDeclaration);
    const isType = symbol.flags & ts.SymbolFlags.Type;
    return [
      ...(isValue ? [name, ...contentsOf(name, ".", checker.getTypeOfSymbol(symbol))] : []),
      ...(isType ? [`${name} (type)`, ...contentsOf(name, "#", checker.getDeclaredTypeOfSymbol(symbol))] : []),
    ];
  }

  return entries.flatMap((entry) =>
    checker
      .getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(entry)))
      .flatMap(describe)
      .map((name) => `guestio/${basename(entry, ".ts")} ${name}`),
  );
}
