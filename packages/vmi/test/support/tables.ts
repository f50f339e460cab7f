// Symbol tables for tests: two small ones of our own, and those of real kernels where the samples are present.
import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { samplesOf } from "../../../../test/support/peers.ts";

const SIZES = { u8: 1, u16: 2, u32: 4, u64: 8, pointer: 8 };

/** "u32", "u8[15]", "u32:3:5" (position, length) or the name of a struct. */
function typeOf(text) {
  const [, name, count, position, length] = /^(\w+)(?:\[(\d+)\]|:(\d+):(\d+))?$/.exec(text);
  const base = name === "pointer" ? { kind: "pointer" } : { kind: name in SIZES ? "base" : "struct", name };
  if (count) return { kind: "array", count: Number(count), subtype: base };
  return length ? { kind: "bitfield", bit_position: Number(position), bit_length: Number(length), type: base } : base;
}

/** `structs` are `{ name: [size, "Field@offset=type ..."] }`, where the type is a pointer unless it is given. */
export function symbolTable(structs, symbols = {}, GUID = "00112233445566778899AABBCCDDEEFF") {
  const mapValues = (object, change) =>
    Object.fromEntries(Object.entries(object).map(([key, value]) => [key, change(value)]));
  const fieldOf = (text) => {
    const [name, offset, type = "pointer"] = text.split(/[@=]/);
    return [name, { offset: Number(offset), type: typeOf(type) }];
  };
  return {
    metadata: { format: "6.1.0", windows: { pdb: { GUID, age: 12, database: "ntkrnlmp.pdb" } } },
    base_types: mapValues(SIZES, (size) => ({ kind: "int", size, signed: false, endian: "little" })),
    user_types: mapValues(structs, ([size, fields]) => ({
      kind: "struct",
      size,
      fields: Object.fromEntries(fields.trim().split(/\s+/).map(fieldOf)),
    })),
    enums: {},
    symbols: mapValues(symbols, (address) => ({ address })),
  };
}

const PROCESS = `Pcb@0=_KPROCESS UniqueProcessId@64 ActiveProcessLinks@72=_LIST_ENTRY InheritedFromUniqueProcessId@88
  Peb@96 Session@104 SectionBaseAddress@112 ThreadListHead@120=_LIST_ENTRY ObjectTable@136 CreateTime@144=u64
  ExitTime@152=u64 ImageFileName@160=u8[15]`;
const COMMON = {
  _LIST_ENTRY: [16, "Flink@0 Blink@8"],
  _UNICODE_STRING: [16, "Length@0=u16 MaximumLength@2=u16 Buffer@8"],
  _CLIENT_ID: [16, "UniqueProcess@0 UniqueThread@8"],
  _KTHREAD: [16, "Teb@0 State@9=u8"],
  _ETHREAD: [
    80,
    "Tcb@0=_KTHREAD Cid@16=_CLIENT_ID ThreadListEntry@32=_LIST_ENTRY CreateTime@48=u64 StartAddress@56 Win32StartAddress@64",
  ],
  _PEB: [64, "ProcessParameters@32"],
  _RTL_USER_PROCESS_PARAMETERS: [128, "ImagePathName@96=_UNICODE_STRING CommandLine@112=_UNICODE_STRING"],
  _MM_SESSION_SPACE: [16, "SessionId@8=u32"],
  _OBJECT_HEADER: [56, "PointerCount@0=u64 HandleCount@8=u64 TypeIndex@24=u8 InfoMask@26=u8 Body@48=u64"],
  _OBJECT_HEADER_NAME_INFO: [32, "Name@8=_UNICODE_STRING"],
  _OBJECT_HEADER_CREATOR_INFO: [32, "CreatorUniqueProcess@16"],
  _OBJECT_TYPE: [48, "Name@16=_UNICODE_STRING"],
  _FILE_OBJECT: [48, "DeviceObject@8 FileName@24=_UNICODE_STRING"],
  _SUBSECTION: [16, "ControlArea@8"],
  _CONTROL_AREA: [32, "FilePointer@16"],
  _HANDLE_TABLE: [16, "NextHandleNeedingPool@0=u32 TableCode@8=u64"],
  _LDR_DATA_TABLE_ENTRY: [
    64,
    "InLoadOrderLinks@0=_LIST_ENTRY DllBase@16 SizeOfImage@24=u32 FullDllName@32=_UNICODE_STRING BaseDllName@48=_UNICODE_STRING",
  ],
  _MMVAD: [96, "Subsection@72 FirstPrototypePte@80 LastContiguousPte@88"],
  flags: [8, "VadFlags@0=_MMVAD_FLAGS"],
};
const SYMBOLS = {
  PsActiveProcessHead: 0x5010,
  PsLoadedModuleList: 0x5030,
  ObTypeIndexTable: 0x6c00,
  MiInvalidPteMask: 0x8008,
};

const oldStyle = () =>
  symbolTable(
    {
      ...COMMON,
      _KPROCESS: [64, "DirectoryTableBase@40=u64"],
      _EPROCESS: [256, `${PROCESS} Wow64Process@176 VadRoot@184=_MM_AVL_TABLE`],
      _MM_AVL_TABLE: [64, "BalancedRoot@0=_MMVAD_SHORT NodeHint@56"],
      _MMVAD_SHORT: [48, "LeftChild@8 RightChild@16 StartingVpn@24=u64 EndingVpn@32=u64 u@40=flags"],
      _MMVAD_FLAGS: [8, "VadType@0=u64:52:3 MemCommit@0=u64:55:1 Protection@0=u64:56:5 PrivateMemory@0=u64:63:1"],
      _HANDLE_TABLE_ENTRY: [16, "Object@0 GrantedAccess@8=u32"],
    },
    SYMBOLS,
    "0123456789ABCDEF0123456789ABCDEF",
  );

export const newStyle = () =>
  symbolTable(
    {
      ...COMMON,
      _KPROCESS: [64, "DirectoryTableBase@40=u64 UserDirectoryTableBase@48=u64"],
      _EPROCESS: [256, `${PROCESS} WoW64Process@176 VadRoot@184=_RTL_AVL_TREE VadHint@192`],
      _EWOW64PROCESS: [16, "Peb@0"],
      _RTL_AVL_TREE: [8, "Root@0"],
      _RTL_BALANCED_NODE: [24, "Left@0 Right@8"],
      _MMVAD_SHORT: [
        64,
        `VadNode@0=_RTL_BALANCED_NODE StartingVpn@24=u32 EndingVpn@28=u32 StartingVpnHigh@32=u8
        EndingVpnHigh@33=u8 u@48=flags u1@52=flags1`,
      ],
      flags1: [4, "VadFlags1@0=_MMVAD_FLAGS1"],
      _MMVAD_FLAGS: [4, "VadType@0=u32:4:3 Protection@0=u32:7:5 PrivateMemory@0=u32:20:1"],
      _MMVAD_FLAGS1: [4, "MemCommit@0=u32:31:1"],
      _HANDLE_TABLE_ENTRY: [16, "ObjectPointerBits@0=u64:20:44 GrantedAccessBits@8=u32:0:25"],
    },
    { ...SYMBOLS, ObHeaderCookie: 0x8001 },
  );

const REAL = { "win7-7601": 7, "win8.1-9600": 8.1, "win10-19041": 10, "win11-22000": 11 };
const samples = samplesOf("windows");

/** The version tells the builder what no table does. A real table has a `path`, and `load` parses either kind. */
export const TABLES = [
  { name: "a small table like Windows 7's", version: 7, load: oldStyle },
  { name: "a small table like Windows 10's", version: 10, load: newStyle },
  ...(samples ? Object.entries(REAL) : []).map(([name, version]) => {
    const path = join(samples, `${name}.json.xz`);
    return { name, version, path, load: () => JSON.parse(execFileSync("xz", ["-dc", path], { maxBuffer: 2 ** 26 })) };
  }),
];
