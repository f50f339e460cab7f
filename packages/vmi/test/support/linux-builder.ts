// Lays out a small Linux in a Machine: what a real kernel cannot be made to show, such as damage and other versions.
import { encodeKallsyms, layOut } from "./linux-tables.ts";
import { littleEndian, Machine } from "./machine.ts";

const START_KERNEL_MAP = 0xffff_ffff_8000_0000n;
export const TRAMPOLINE = 0x9c000;
export const BOOT_TIME = new Date("2025-01-02T03:04:05.000Z");
const LAST_INDEX = 2n ** 64n - 1n;

const structsOf = (hasMapleTree) => ({
  list_head: "next prev",
  path: "mnt dentry",
  new_utsname: "nodename:u8[65] version:u8[65]",
  uts_namespace: "name:new_utsname",
  timekeeper: "offs_real offs_boot",
  task_struct: `__state:u32 exit_state:u32 flags:u32 tasks:list_head mm pid:u32 tgid:u32 real_parent
    thread_node:list_head start_boottime real_cred comm:u8[16] fs files signal`,
  signal_struct: "thread_head:list_head",
  cred: "uid:u32 gid:u32 euid:u32",
  fs_struct: "pwd:path",
  maple_tree: "ma_flags:u32 ma_root",
  maple_range_64: "parent pivot:u64[15] slot:pointer[16]",
  maple_arange_64: "parent pivot:u64[9] slot:pointer[10] gap:u64[10]",
  mm_fields: `${hasMapleTree ? "mm_mt:maple_tree" : "mmap"} pgd start_brk brk start_stack arg_start arg_end env_start
    env_end exe_file`,
  mm_struct: "mm_count :mm_fields",
  vm_area_struct: `vm_start vm_end ${hasMapleTree ? "" : "vm_next"} vm_mm vm_flags vm_ops vm_pgoff vm_file
    vm_private_data anon_name`,
  vm_operations_struct: "name",
  vm_special_mapping: "name",
  anon_vma_name: "kref:u32 name:u8[0]",
  files_struct: "count:u32 fdt",
  fdtable: "max_fds:u32 fd",
  file: "f_path:path f_inode f_flags:u32 f_mode:u32 f_pos",
  inode: "i_mode:u16 i_ino i_private",
  hlist_bl_node: "next pprev",
  qstr: "len:u32 name",
  dentry: "d_hash:hlist_bl_node d_parent d_name:qstr d_inode d_op d_sb",
  dentry_operations: "d_dname",
  super_block: "s_type",
  file_system_type: "name",
  vfsmount: "mnt_root",
  mount: "mnt_parent mnt_mountpoint mnt:vfsmount mnt_ns",
  module_layout: "base size:u32",
  module: "state:u32 list:list_head name:u8[56] core_layout:module_layout init_layout:module_layout",
});

export function noteOf(text) {
  const header = Buffer.concat([11, text.length, 0].map((word) => littleEndian(word, 4)));
  return Buffer.concat([header, Buffer.from(`VMCOREINFO\0\0${text}`)]);
}

export class LinuxBuilder {
  #heap = 0xffff_9000_0000_0000n;
  #userRoots = [];

  /** `lacking` are symbols to leave out, and `more` are `[type and name, address]` to add. */
  constructor(options = {}) {
    const { machine = new Machine(), release = "6.1.0-test", base = 0xffff_ffff_9a00_0000n } = options;
    const { encoding = "absolute per-CPU", hasMapleTree = true, lacking = [], more = [] } = options;
    Object.assign(this, { machine, release, base, encoding, hasMapleTree, lacking, more });
    Object.assign(this, layOut(structsOf(hasMapleTree)));
    this.root = machine.frame();
    const names = ["init_top_pgt", "vmcoreinfo_note", "init_task", "modules", "init_uts_ns", "shadow_timekeeper"];
    this.symbols = Object.fromEntries(names.map((name, index) => [name, base + 0x20_0000n + 4096n * BigInt(index)]));
    machine.map(this.root, this.symbols.init_top_pgt, this.root);
    this.#makeRing(this.at("task_struct", this.symbols.init_task, "tasks"));
    this.#makeRing(this.symbols.modules);
    this.set("uts_namespace", this.symbols.init_uts_ns, { "name.nodename": "box", "name.version": "#1 SMP" });
    const offs_real = BigInt(BOOT_TIME.getTime()) * 1_000_000n + 7n;
    this.set("timekeeper", this.symbols.shadow_timekeeper, { offs_real, offs_boot: 7 });
    this.rootDentry = this.make("dentry");
    this.set("dentry", this.rootDentry, { d_parent: this.rootDentry });
    const mount = this.make("mount", { "mnt.mnt_root": this.rootDentry });
    this.set("mount", mount, { mnt_parent: mount });
    this.vfsmount = this.at("mount", mount, "mnt");
  }

  write(address, bytes) {
    this.machine.write(this.root, address, bytes);
  }

  poke(address, value) {
    this.write(address, littleEndian(value));
  }

  peek(address) {
    return this.machine.read(this.root, address, 8).readBigUInt64LE();
  }

  unmap(address) {
    this.machine.setEntry(this.root, address, 0n);
  }

  allocate(bytes, alignment = 8n) {
    const address = ((this.#heap + alignment - 1n) / alignment) * alignment;
    this.#heap = address + BigInt(bytes.length);
    this.write(address, bytes);
    return address;
  }

  at(struct, address, path) {
    return address + BigInt(this.layouts.get(struct).fields.get(path).offset);
  }

  set(struct, address, values) {
    for (const [path, value] of Object.entries(values)) {
      const { size } = this.layouts.get(struct).fields.get(path);
      const parts =
        typeof value === "string"
          ? [Buffer.from(`${value}\0`)]
          : [value].flat().map((word) => littleEndian(word, size));
      this.write(this.at(struct, address, path), Buffer.concat(parts));
    }
  }

  make(struct, values = {}, alignment = 8n) {
    const address = this.allocate(Buffer.alloc(this.layouts.get(struct).size), alignment);
    this.set(struct, address, values);
    return address;
  }

  #makeRing(head) {
    this.set("list_head", head, { next: head, prev: head });
  }

  #append(head, link) {
    const last = this.peek(head + 8n);
    this.set("list_head", link, { next: head, prev: last });
    this.poke(last, link);
    this.poke(head + 8n, link);
  }

  dentry(path) {
    return path
      .split("/")
      .slice(1)
      .reduce((d_parent, name) => {
        const text = Buffer.from(name);
        return this.make("dentry", {
          d_parent,
          "d_hash.pprev": 1,
          "d_name.len": text.length,
          "d_name.name": this.allocate(text),
        });
      }, this.rootDentry);
  }

  file(path, dentry = this.dentry(path)) {
    const f_inode = this.make("inode", { i_mode: 0o100644, i_ino: 2n ** 63n + 1n });
    return this.make("file", { "f_path.mnt": this.vfsmount, "f_path.dentry": dentry, f_inode, f_mode: 1, f_pos: 16 });
  }

  /** Gives `{ address, memory, root }`. */
  process({ id, name, words = [name], state = 1 }) {
    const pgd = this.allocate(Buffer.alloc(4096), 4096n);
    const root = this.machine.physical(this.root, pgd);
    this.#userRoots.push(root);
    const [arg_start, text] = [0x7ffc_0000_0ff0n, Buffer.from(`${words.join("\0")}\0`)];
    this.machine.write(root, arg_start, text);
    const exe_file = this.file(`/bin/${name}`);
    const memory = this.make("mm_struct", { pgd, arg_start, arg_end: arg_start + BigInt(text.length), exe_file });
    const signal = this.make("signal_struct");
    const address = this.make("task_struct", {
      ...{ __state: state, mm: memory, pid: id, tgid: id, real_parent: this.symbols.init_task, comm: name, signal },
      start_boottime: 2e9,
      real_cred: this.make("cred", { uid: 1000, gid: 100, euid: 0 }),
      fs: this.make("fs_struct", { "pwd.mnt": this.vfsmount, "pwd.dentry": this.dentry("/home") }),
    });
    this.#makeRing(signal);
    this.#append(signal, this.at("task_struct", address, "thread_node"));
    this.#append(this.at("task_struct", this.symbols.init_task, "tasks"), this.at("task_struct", address, "tasks"));
    return { address, memory, root };
  }

  /** Regions of one page from each of `starts`, four to a leaf. Gives `{ areas, leaves, top }`, the last two as links. */
  regions({ memory }, starts, values = {}) {
    const areas = starts.map((vm_start) =>
      this.make("vm_area_struct", { vm_start, vm_end: vm_start + 4096n, vm_mm: memory, vm_flags: 3, ...values }),
    );
    if (!this.hasMapleTree) {
      this.set("mm_struct", memory, { mmap: areas[0] });
      for (const [index, area] of areas.entries()) this.set("vm_area_struct", area, { vm_next: areas[index + 1] ?? 0 });
      return { areas };
    }
    const [leaves, ends] = [[], []];
    for (let first = 0; first < starts.length; first += 4) {
      const pivot = starts.slice(first, first + 4).flatMap((start) => [start - 1n, start + 4095n]);
      const slot = areas.slice(first, first + 4).flatMap((area) => [0n, area]);
      leaves.push(this.make("maple_range_64", { pivot, slot }, 256n) + 0xcn);
      ends.push(first + 4 < starts.length ? pivot.at(-1) : LAST_INDEX);
    }
    const top = this.make("maple_arange_64", { pivot: ends, slot: leaves }, 256n) + 0x1en;
    this.set("mm_struct", memory, { "mm_mt.ma_root": top });
    return { areas, leaves, top };
  }

  /** `files` are `[fd, file]`. Gives `{ table, slots }`. */
  files({ address }, files, max_fds = 64) {
    const slots = this.allocate(Buffer.alloc(8 * max_fds), 4096n);
    for (const [fd, file] of files) this.poke(slots + BigInt(8 * fd), file);
    const table = this.make("fdtable", { max_fds, fd: slots });
    this.set("task_struct", address, { files: this.make("files_struct", { fdt: table }) });
    return { table, slots };
  }

  module(name, base) {
    const address = this.make("module", {
      name,
      "core_layout.base": base,
      "core_layout.size": 8192,
      "init_layout.size": 4096,
    });
    this.#append(this.symbols.modules, this.at("module", address, "list"));
  }

  /** Writes the kernel's constants, its note and, unless that is null, its trampoline. */
  finish({ trampoline = TRAMPOLINE, isProtected = true } = {}) {
    const { machine, base } = this;
    const btfAt = base + 0x1000n;
    const own = { _stext: base, __start_BTF: btfAt, __stop_BTF: btfAt + BigInt(this.btf.length), ...this.symbols };
    const symbols = Object.entries(own).flatMap(([name, at]) =>
      this.lacking.includes(name) ? [] : [[`D${name}`, at]],
    );
    this.write(base, Buffer.from("code"));
    this.write(btfAt, this.btf);
    let end = base + 0x3ff8n;
    this.tables = {};
    for (const [name, bytes] of Object.entries(encodeKallsyms([...symbols, ...this.more], this.encoding, base, end))) {
      this.write(end, bytes);
      this.tables[name] = { address: end, bytes };
      end += BigInt(Math.ceil(bytes.length / 8) * 8);
    }
    for (let page = base; isProtected && page < end; page += 4096n) machine.slot(this.root, page)[0] &= ~2;
    this.noteText = [
      `OSRELEASE=${this.release}\nBUILD-ID=0123abcd\nSYMBOL(_stext)=${base.toString(16)}`,
      ...Object.entries(this.tables).map(([name, { address }]) => `SYMBOL(kallsyms_${name})=${address.toString(16)}`),
      `NUMBER(phys_base)=${BigInt(this.root) - (this.symbols.init_top_pgt - START_KERNEL_MAP)}`,
      `SYMBOL(init_top_pgt)=${this.symbols.init_top_pgt.toString(16)}`,
      `NUMBER(pgtable_l5_enabled)=${machine.levels - 4}\n`,
    ].join("\n");
    this.noteAt = this.allocate(noteOf(this.noteText), 4096n);
    this.poke(this.symbols.vmcoreinfo_note, this.noteAt);
    for (const root of [...this.#userRoots, ...(trampoline ? [trampoline] : [])]) {
      machine.at(this.root + 2048).copy(machine.at(root + 2048));
    }
    return this;
  }
}

/** A guest with something of everything. */
export function smallLinux(options) {
  const builder = new LinuxBuilder(options);
  const init = builder.process({ id: 1, name: "init" });
  const editor = builder.process({ id: 42, name: "vi", words: ["vi", "my notes.txt"], state: 0 });
  const last = builder.process({ id: 43, name: "last" });
  const starts = Array.from({ length: 12 }, (_, index) => BigInt(0x10000 * (index + 1)));
  const regions = builder.regions(editor, starts, { vm_file: builder.file("/bin/vi"), vm_pgoff: 2 });
  const notes = builder.dentry("/home/my notes.txt");
  const files = builder.files(
    editor,
    [0, 600, 1100].map((fd) => [fd, builder.file("", notes)]),
    1536,
  );
  builder.module("loop", 0xffff_ffff_c000_0000n);
  return { builder, init, editor, last, starts, notes, ...regions, ...files };
}
