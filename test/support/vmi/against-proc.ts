// Compares what the command lists with what the guest's own /proc said.
import { expect } from "vitest";
import { guestio } from "../run.ts";

const STATES = { R: "running", S: "sleeping", D: "disk sleep", T: "stopped", Z: "zombie", I: "idle" };
const [O_CLOEXEC, PF_KTHREAD] = [0o2000000, 0x20_0000];
const hex = (value) => `0x${BigInt(value).toString(16)}`;
const linesOf = (text) => text.split("\n").slice(0, -1);

export async function printed(...args) {
  const { status, stdout, stderr } = await guestio(["vmi", ...args]);
  expect([status, stderr]).toEqual([0, ""]);
  return stdout;
}

export const listed = async (...args) => JSON.parse(await printed(...args, "--json"));

/** For each path that matches, its numbers and then its content. */
const matching = (proc, pattern) =>
  [...proc].flatMap(([path, text]) => (pattern.test(path) ? [[...pattern.exec(path).slice(1).map(Number), text]] : []));

function statOf(text) {
  const [, name, rest] = /^\d+ \((.*)\) (.*)/.exec(text);
  const words = rest.split(" ");
  const isKernel = (Number(words[6]) & PF_KTHREAD) !== 0;
  return { name, state: STATES[words[0]], ppid: Number(words[1]), isKernel, startSeconds: Number(words[19]) / 100 };
}

/** Workers come and go, and /proc adds their present work to their names. */
const isSteady = ({ name, process = name }) => !process.startsWith("kworker/");
/** The kernel's threads wake when they like, and init and the spinner were busy with other things. */
const stateOf = ({ name, state, isKernel }) => (isKernel || /^(init|spinner)$/.test(name) ? expect.any(String) : state);

const EXPECTED = {
  ps: (proc) =>
    matching(proc, /^\/proc\/(\d+)\/stat$/).flatMap(([pid, text]) => {
      // A worker may have ended between two files.
      if (text === "" || !isSteady(statOf(text))) return [];
      const [stat, own] = [statOf(text), (name) => proc.get(`/proc/${pid}/${name}`)];
      const [uid, euid, gid] = /Uid:\s(\d+)\s(\d+).*Gid:\s(\d+)/s.exec(own("status")).slice(1).map(Number);
      const words = own("cmdline") ? own("cmdline").replace(/\0$/, "").split("\0") : null;
      return {
        ...{ pid, ppid: stat.ppid, uid, euid, gid, name: stat.name, state: stateOf(stat), kernelThread: stat.isKernel },
        ...{ arguments: words, commandLine: words?.join(" ") ?? null },
        ...{ imagePath: own("exe") || null, workingDirectory: own("cwd") || null },
      };
    }),
  threads: (proc) =>
    matching(proc, /^\/proc\/(\d+)\/task\/(\d+)\/stat$/)
      .flatMap(([pid, tid, text]) => (text ? { pid, tid, name: statOf(text).name, state: stateOf(statOf(text)) } : []))
      .filter(isSteady),
  regions: (proc) =>
    matching(proc, /^\/proc\/(\d+)\/maps$/).flatMap(([pid, text]) =>
      linesOf(text).map((line) => {
        const [, start, end, protection, offset, inode, name] = /^(\w+)-(\w+) (\S+) (\w+) \S+ (\d+) *(.*)/.exec(line);
        const hasFile = name.startsWith("/");
        return {
          ...{ pid, start: hex(`0x${start}`), end: hex(`0x${end}`), protection, name: name || null },
          ...{
            offset: hasFile ? hex(`0x${offset}`) : null,
            inode: hasFile ? inode : null,
            file: hasFile ? name : null,
          },
        };
      }),
    ),
  handles: (proc) =>
    matching(proc, /^\/proc\/(\d+)\/fd\/(\d+)$/).flatMap(([pid, fd, name]) => {
      if (pid === 1) return [];
      const [, position, flags, inode] = /pos:\s(\d+).*?flags:\s(\d+).*?ino:\s(\d+)/s.exec(
        proc.get(`/proc/${pid}/fdinfo/${fd}`),
      );
      return { pid, fd, name, inode, position: hex(position), flags: hex(Number(`0o${flags}`) & ~O_CLOEXEC) };
    }),
  modules: (proc) =>
    linesOf(proc.get("/proc/modules")).map((line) => {
      const [name, size, , , state, base] = line.split(" ");
      return { name, size: Number(size), state: state.toLowerCase(), base };
    }),
};

/** Init went on to open files, to allocate, and to load LiME. */
const IS_COMPARED = {
  ps: isSteady,
  threads: isSteady,
  regions: ({ pid }) => pid !== 1,
  handles: ({ pid }) => pid !== 1,
  modules: ({ name }) => name !== "lime",
};

const inOrder = (rows) => rows.toSorted((a, b) => a.pid - b.pid || (a.tid ?? a.fd) - (b.tid ?? b.fd) || 0);

const withoutUserMemory = ({ arguments: _, commandLine: __, ...row }) => row;

/**
 * `image` is the file and its flags. Gives each list. The kernel can move a process's pages while a capture that is
 * not `isInstant` runs, so only its own structures are compared then.
 */
export async function expectAgreement(proc, image, { isInstant = true } = {}) {
  const lists = {};
  for (const [name, expectedOf] of Object.entries(EXPECTED)) {
    lists[name] = await listed(name, ...image);
    const rows = lists[name].filter(IS_COMPARED[name]);
    if (isInstant || name !== "ps") expect(rows.filter(({ errors }) => errors)).toEqual([]);
    const expected = inOrder(expectedOf(proc).filter(IS_COMPARED[name]));
    expect(inOrder(rows), name).toMatchObject(isInstant ? expected : expected.map(withoutUserMemory));
  }
  const bootSeconds = Number(/btime (\d+)/.exec(proc.get("/proc/stat"))[1]);
  for (const { pid, createTime } of lists.ps.filter(isSteady)) {
    // /proc rounds the time of the boot down to a second.
    const lag = Date.parse(createTime) / 1000 - bootSeconds - statOf(proc.get(`/proc/${pid}/stat`)).startSeconds;
    expect(Math.abs(lag - 0.5)).toBeLessThan(0.52);
  }
  return lists;
}

/** The sample of /proc/kallsyms, as `[name, address]`. Local names are left out, as many are not unique. */
export const globalSymbols = (proc) =>
  linesOf(proc.get("/proc/kallsyms")).flatMap((line) => {
    const [, address, name] = /^(\w+) [A-Z] (\S+)$/.exec(line) ?? [];
    return name ? [[name, BigInt(`0x${address}`)]] : [];
  });
