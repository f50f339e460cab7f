// Lays a Windows out in a machine from a symbol table. What differs between versions follows the version that it
// is told, and not the fields of the table as the reader does.
import { littleEndian, Machine } from "./machine.ts";

export const KERNEL_BASE = 0xffff_f803_1a41_7000n;
export const INVALID_PTE_MASK = 1n << 45n;
const COOKIE = 0xa7;
const TYPES = { Type: 2, Device: 25, Process: 7, Thread: 8, Event: 16, File: 37 };
const pageOf = (address) => address - (address % 4096n);
const fileTime = (date) => (date ? (BigInt(date.getTime()) + 11_644_473_600_000n) * 10_000n : 0n);

export class WindowsBuilder {
  #pool = 0xffff_c00f_1234_0000n;
  #upperHalves = [];

  constructor(table, version, machineOptions = {}) {
    Object.assign(this, { table, version, machine: new Machine(machineOptions) });
    this.root = this.newRoot();
    this.head = this.symbol("PsActiveProcessHead");
    this.image(KERNEL_BASE, table.metadata.windows.pdb);
    this.#emptyList(this.head);
    this.#emptyList(this.symbol("PsLoadedModuleList"));
    if (version >= 10) this.poke(this.symbol("ObHeaderCookie"), COOKIE, 1);
    if (table.symbols.MiState)
      this.set("_MI_SYSTEM_INFORMATION", this.symbol("MiState"), { "Hardware.InvalidPteMask": INVALID_PTE_MASK });
    else this.poke(this.symbol("MiInvalidPteMask"), INVALID_PTE_MASK);
    this.write(this.symbol("ObTypeIndexTable"), Buffer.alloc(256 * 8));
    for (const [name, index] of Object.entries(TYPES)) {
      const type = this.allocate("_OBJECT_TYPE");
      this.#string(type + this.offset("_OBJECT_TYPE", "Name"), name);
      this.poke(this.symbol("ObTypeIndexTable") + BigInt(8 * index), type);
    }
    this.volume = this.object("Device", 64, "HarddiskVolume2");
    this.system = this.process({ id: 4, parentId: 0, name: "System", root: this.root });
  }

  symbol = (name) => KERNEL_BASE + BigInt(this.table.symbols[name].address);
  write = (address, bytes, root = this.root) => this.machine.write(root, address, bytes);
  poke = (address, value, size = 8, root = this.root) => this.write(address, littleEndian(value, size), root);
  peek = (address) => this.machine.read(this.root, address, 8).readBigUInt64LE();
  offset = (struct, path) => this.#field(struct, path).offset;
  sizeOf = (struct) => this.table.user_types[struct].size;

  /** Sends the page at `address` to the page file. */
  pageOut(address, root = this.root) {
    this.machine.setEntry(root, address, (0x1234n << 32n) | (4n << 5n) | INVALID_PTE_MASK);
  }

  /** Leaves the page or table in RAM, and marks its entry as in transition. */
  trim(address, root, { level = 1, protection = 4n } = {}) {
    const slot = this.machine.slot(root, address, level);
    slot.writeBigUInt64LE((slot.readBigUInt64LE() & 0xf_ffff_f000n) | 0x800n | (protection << 5n) | INVALID_PTE_MASK);
  }

  /** A root that maps itself. `finish` gives it the kernel's half. */
  newRoot() {
    const root = this.machine.frame();
    const index = this.version < 10 ? 0x1ed : 0x14b;
    this.machine.at(root + 8 * index).writeBigUInt64LE(BigInt(root) | 0x8000_0000_0000_0863n);
    this.#upperHalves.push({ root, index });
    return root;
  }

  finish() {
    for (const { root, index } of this.#upperHalves) {
      const own = Buffer.from(this.machine.at(root + 8 * index).subarray(0, 8));
      this.machine.at(this.root + 2048).copy(this.machine.at(root + 2048));
      own.copy(this.machine.at(root + 8 * index));
    }
    return this;
  }

  /** Only the headers and the debug directory of a PE image, whose CodeView entry is the second. */
  image(base, { GUID, age, database }, root = this.root) {
    const put = (at, value, size) => this.poke(base + BigInt(at), value, size, root);
    put(0, 0x5a4d, 2);
    put(0x3c, 0x118, 4);
    put(0x118, 0x8664_0000_4550n);
    put(0x118 + 0x18, 0x20b, 2);
    put(0x118 + 0xb8, (56n << 32n) | 0x2ff0n);
    put(0x2ff0 + 12, 13, 4);
    put(0x2ff0 + 28 + 12, 2, 4);
    put(0x2ff0 + 28 + 16, 25 + database.length, 4);
    put(0x2ff0 + 28 + 20, 0x3100, 4);
    const guid = Buffer.from(GUID, "hex");
    for (const [from, to] of [
      [0, 4],
      [4, 6],
      [6, 8],
    ])
      guid.subarray(from, to).reverse();
    const record = Buffer.concat([Buffer.from("RSDS"), guid, littleEndian(age, 4), Buffer.from(`${database}\0`)]);
    this.write(base + 0x3100n, record, root);
  }

  /** Pool memory for a struct or a number of bytes. */
  allocate(what, alignment = 16n) {
    const size = typeof what === "string" ? this.sizeOf(what) : what;
    const address = ((this.#pool + alignment - 1n) / alignment) * alignment;
    this.#pool = address + BigInt(size) + 16n;
    this.write(address, Buffer.alloc(size));
    return address;
  }

  /** Makes the next allocation start `before` bytes before a page that nothing else uses. */
  nextPage(before = 0n) {
    this.#pool = pageOf(this.#pool) + 0x3000n - before;
  }

  set(struct, address, values, root = this.root) {
    for (const [path, value] of Object.entries(values)) {
      const { offset, type } = this.#field(struct, path);
      const { name = "pointer" } = type.type ?? type;
      const { size } = this.table.base_types[name] ?? this.table.user_types[name];
      const before = Buffer.concat([this.machine.read(root, address + offset, size)], 8).readBigUInt64LE();
      const stored = type.kind === "bitfield" ? before | (BigInt(value) << BigInt(type.bit_position)) : value;
      this.poke(address + offset, stored, size, root);
    }
  }

  /** Gives the body's address. A named object has creator information between its name and its header. */
  object(type, body, name) {
    const extra = name === undefined ? 0 : 64;
    const header = this.allocate(extra + 48 + (typeof body === "string" ? this.sizeOf(body) : body)) + BigInt(extra);
    const scramble = this.version >= 10 ? COOKIE ^ Number((header / 256n) % 256n) : 0;
    this.set("_OBJECT_HEADER", header, {
      PointerCount: 3,
      HandleCount: 2,
      TypeIndex: TYPES[type] ^ scramble,
      InfoMask: extra && 3,
    });
    if (extra) this.#string(header - 64n + 8n, name);
    return header + 48n;
  }

  file(name) {
    const file = this.object("File", "_FILE_OBJECT");
    this.set("_FILE_OBJECT", file, { DeviceObject: this.volume });
    this.#string(file + this.offset("_FILE_OBJECT", "FileName"), name);
    return file;
  }

  process({ id, parentId = 4, name, session, commandLine, imagePath = "", wow64, userRoot, created, exited, root }) {
    const address = this.object("Process", "_EPROCESS");
    const process = { address, id, root: root ?? this.newRoot() };
    const set = (values) => this.set("_EPROCESS", address, values);
    set({ UniqueProcessId: id, InheritedFromUniqueProcessId: parentId, "Pcb.DirectoryTableBase": process.root + 2 });
    set({ CreateTime: fileTime(created), ExitTime: fileTime(exited) });
    if (this.table.user_types._KPROCESS.fields.UserDirectoryTableBase)
      set({ "Pcb.UserDirectoryTableBase": userRoot ?? 0 });
    this.write(address + this.offset("_EPROCESS", "ImageFileName"), Buffer.from(name.slice(0, 14), "latin1"));
    this.#append(this.head, address + this.offset("_EPROCESS", "ActiveProcessLinks"));
    this.#emptyList(address + this.offset("_EPROCESS", "ThreadListHead"));
    if (session !== undefined) {
      const space = this.allocate(64);
      this.set("_MM_SESSION_SPACE", space, { SessionId: session });
      set({ Session: space });
    }
    if (commandLine !== undefined) this.#userMemory(process, { commandLine, imagePath, wow64 });
    return process;
  }

  thread(process, { id, state = 5, teb = 0n, start = 0n }) {
    const address = this.object("Thread", "_ETHREAD");
    this.set("_ETHREAD", address, {
      "Cid.UniqueProcess": process.id,
      "Cid.UniqueThread": id,
      "Tcb.State": state,
      "Tcb.Teb": teb,
      Win32StartAddress: start,
    });
    this.#append(
      process.address + this.offset("_EPROCESS", "ThreadListHead"),
      address + this.offset("_ETHREAD", "ThreadListEntry"),
    );
    return address;
  }

  /** Makes a balanced tree of `regions`, which are in order, and gives their nodes. The first is the hint. */
  regions(process, regions) {
    const nodes = regions.map((region) => this.#vad(region));
    const tree = (part) => {
      if (part.length === 0) return 0n;
      const middle = part.length >> 1;
      this.link(part[middle], { left: tree(part.slice(0, middle)), right: tree(part.slice(middle + 1)) });
      return part[middle];
    };
    const [root, hint] =
      this.version === 7 ? ["VadRoot.BalancedRoot.RightChild", "VadRoot.NodeHint"] : ["VadRoot.Root", "VadHint"];
    this.set("_EPROCESS", process.address, { [root]: tree(nodes), [hint]: nodes[0] });
    return nodes;
  }

  link(node, { left = 0n, right = 0n }) {
    const links =
      this.version === 7 ? { LeftChild: left, RightChild: right } : { "VadNode.Left": left, "VadNode.Right": right };
    this.set("_MMVAD_SHORT", node, links);
  }

  /** `handles` are `[value, object, access]`. The table has as many levels as the largest value needs. */
  handles(process, handles) {
    const largest = Math.max(...handles.map(([value]) => value / 4));
    const upperLevels = largest < 256 ? 0 : largest < 256 * 512 ? 1 : 2;
    const newPage = () => this.allocate(4096, 4096n);
    // The top of three levels is a small allocation, with other data after it.
    const top = upperLevels === 2 ? this.allocate(1024) : newPage();
    if (upperLevels === 2) this.write(this.allocate(3072), Buffer.alloc(3072, 0xee));
    const leaves = handles.map(([value, object, access = 0x1f0003]) => {
      let page = top;
      for (const slot of [Math.floor(value / 4 / 256 / 512), Math.floor(value / 4 / 256) % 512].slice(
        2 - upperLevels,
      )) {
        if (this.peek(page + BigInt(8 * slot)) === 0n) this.poke(page + BigInt(8 * slot), newPage());
        page = this.peek(page + BigInt(8 * slot));
      }
      const entry = page + BigInt(16 * ((value / 4) % 256));
      const header = object - 48n;
      this.poke(entry, this.version === 7 ? header | 7n : (header << 16n) | 0x5_ffffn);
      this.poke(entry + 8n, access | 0x200_0000);
      return page;
    });
    const table = this.allocate("_HANDLE_TABLE");
    const NextHandleNeedingPool = 1024 * (Math.floor(largest / 256) + 1);
    this.set("_HANDLE_TABLE", table, { TableCode: top + BigInt(upperLevels), NextHandleNeedingPool });
    this.set("_EPROCESS", process.address, { ObjectTable: table });
    return { table, top, leaves };
  }

  module({ name, base, size }) {
    // The kernel's own struct starts as that of a process's loader does, which all tables have.
    const struct = "_LDR_DATA_TABLE_ENTRY";
    const entry = this.allocate(struct);
    this.set(struct, entry, { DllBase: base, SizeOfImage: size });
    this.#string(entry + this.offset(struct, "BaseDllName"), name);
    this.#string(entry + this.offset(struct, "FullDllName"), `\\SystemRoot\\${name}`);
    this.#append(this.symbol("PsLoadedModuleList"), entry);
    return entry;
  }

  #vad({ start, end, kind = "private", protection = 4, committed = false, file, prototypes }) {
    const node = this.allocate(kind === "private" ? "_MMVAD_SHORT" : "_MMVAD");
    const set = (values) => this.set("_MMVAD_SHORT", node, values);
    const [first, last] = [start / 4096n, end / 4096n - 1n];
    set({ StartingVpn: first, EndingVpn: last, "u.VadFlags.Protection": protection });
    set({ "u.VadFlags.PrivateMemory": kind === "private", "u.VadFlags.VadType": kind === "image" ? 2 : 0 });
    if (this.version === 7) set({ "u.VadFlags.MemCommit": committed });
    else set({ "u1.VadFlags1.MemCommit": committed, StartingVpnHigh: first >> 32n, EndingVpnHigh: last >> 32n });
    if (kind === "private") return node;
    const [subsection, controlArea] = [this.allocate("_SUBSECTION"), this.allocate("_CONTROL_AREA")];
    this.set("_MMVAD", node, { Subsection: subsection });
    this.set("_SUBSECTION", subsection, { ControlArea: controlArea });
    this.set("_CONTROL_AREA", controlArea, { FilePointer: file ? this.file(file) + 0xdn : 0n });
    if (prototypes) {
      const entries = this.allocate(8 * prototypes.length);
      this.write(entries, Buffer.concat(prototypes.map((entry) => littleEndian(entry))));
      this.set("_MMVAD", node, {
        FirstPrototypePte: entries,
        LastContiguousPte: entries + BigInt(8 * prototypes.length - 8),
      });
    }
    return node;
  }

  /** The command line starts just before a page ends, and the image path lies on another page. */
  #userMemory(process, { commandLine, imagePath, wow64 }) {
    const { address, root } = process;
    const [peb, parameters] = [0x7ff_fffd_e000n, 0x7ff_fffd_e800n];
    this.set("_EPROCESS", address, { Peb: peb, SectionBaseAddress: 0x1_4000_0000n });
    this.set("_PEB", peb, { ProcessParameters: parameters }, root);
    const at = (name) => parameters + this.offset("_RTL_USER_PROCESS_PARAMETERS", name);
    this.#string(at("ImagePathName"), imagePath, { root, buffer: 0x7ff_fffd_ec00n });
    this.#string(at("CommandLine"), commandLine, { root, buffer: 0x7ff_fffe_0ff8n });
    Object.assign(process, { peb, commandLineAt: 0x7ff_fffe_0ff8n });
    if (!wow64) return;
    const [peb32, parameters32] = [0xfffd_e000n, 0x8041_0000n];
    this.poke(peb32 + 0x10n, parameters32, 4, root);
    this.#string(parameters32 + 0x38n, wow64.imagePath, { root, buffer: 0x8041_0400n, pointerSize: 4 });
    this.#string(parameters32 + 0x40n, wow64.commandLine, { root, buffer: 0x8041_0ffan, pointerSize: 4 });
    if (this.version < 10) return this.set("_EPROCESS", address, { Wow64Process: peb32 });
    const record = this.allocate("_EWOW64PROCESS");
    this.set("_EWOW64PROCESS", record, { Peb: peb32 });
    this.set("_EPROCESS", address, { WoW64Process: record });
  }

  /** The text has no NUL after it, but other text. */
  #string(address, text, { root = this.root, buffer = this.allocate(2 * text.length + 2), pointerSize = 8 } = {}) {
    this.write(buffer, Buffer.from(`${text}#`, "utf16le"), root);
    this.poke(address, 2 * text.length + 0xffff_0000, 4, root);
    this.poke(address + BigInt(pointerSize), buffer, pointerSize, root);
  }

  #emptyList(head) {
    this.poke(head, head);
    this.poke(head + 8n, head);
  }

  #append(head, entry) {
    const last = this.peek(head + 8n);
    for (const [link, target] of [
      [last, entry],
      [entry, head],
      [entry + 8n, last],
      [head + 8n, entry],
    ])
      this.poke(link, target);
  }

  #field(struct, path) {
    return path.split(".").reduce(
      ({ offset, type }, name) => {
        const field = this.table.user_types[type.name].fields[name];
        if (!field) throw new Error(`the table has no ${struct}.${path}`);
        return { offset: offset + BigInt(field.offset), type: field.type };
      },
      { offset: 0n, type: { name: struct } },
    );
  }
}

/** A sparse image of 8 GiB, with the pages of `count` processes spread from 1 GiB to its end. */
export function saveBusyImage(path, table, version, count = 1000) {
  const stride = 4096 * Math.floor((7 * 2 ** 30) / 4096 / (count * 10));
  const builder = new WindowsBuilder(table, version, { size: 8 * 2 ** 30, firstFrame: 2 ** 30, stride });
  for (let index = 1; index < count; index++) {
    builder.process({ id: 4 + 4 * index, name: `p${index}.exe`, session: 1, commandLine: `p${index}.exe --serve` });
  }
  return builder.finish().machine.saveRaw(path);
}
