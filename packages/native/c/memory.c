// Host addresses, files mapped behind a SharedArrayBuffer, and copies. V8 copies and fills shared memory
// a word or a byte at a time, which is up to ten times slower than libc.
#include "addon.h"

#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/vfs.h>
#include <unistd.h>

#define HUGETLBFS_MAGIC 0x958458f6
// The kernel's limit for the name of a memfd, and its terminator.
#define MEMFD_NAME_CAPACITY 250

// Where `length` bytes start, in the array at argument `index` and from the offset that follows it.
static uint8_t *span_argument(Call *call, int index, int64_t length) {
  int64_t offset = integer_argument(call, index + 1);
  if (call->failed) return NULL;
  // Asking for the array's type would take a tenth of a 4 KiB copy. No type has fewer bytes than elements,
  // and what is no typed array keeps a length of 0.
  Bytes bytes = {0};
  napi_get_typedarray_info(call->env, call->values[index], NULL, &bytes.length, (void **)&bytes.data, NULL, NULL);
  if (offset >= 0 && length >= 0 && (uint64_t)offset + (uint64_t)length <= bytes.length) return bytes.data + offset;
  napi_throw_range_error(call->env, NULL, "the range is outside the array");
  call->failed = true;
  return NULL;
}

// (bytes) => address
static napi_value address_of(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  Bytes bytes = bytes_argument(&call, 0);
  return call.failed ? NULL : number(env, (intptr_t)bytes.data);
}

// (target, targetOffset, source, sourceOffset, length). The two may overlap.
static napi_value copy_bytes(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  int64_t length = integer_argument(&call, 4);
  uint8_t *target = span_argument(&call, 0, length);
  uint8_t *source = span_argument(&call, 2, length);
  if (!call.failed && length > 0) memmove(target, source, length);
  return NULL;
}

// (target, offset, value, length)
static napi_value fill_bytes(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  int64_t value = integer_argument(&call, 2);
  int64_t length = integer_argument(&call, 3);
  uint8_t *target = span_argument(&call, 0, length);
  if (!call.failed && length > 0) memset(target, (int)value, length);
  return NULL;
}

// (name, size) => fd. The size is sealed, so that a process that is given the file cannot cause a SIGBUS here.
static napi_value create_memory_file(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  char name[MEMFD_NAME_CAPACITY];
  text_argument(&call, 0, name, sizeof name);
  int64_t size = integer_argument(&call, 1);
  if (call.failed) return NULL;
  int fd = memfd_create(name, MFD_CLOEXEC | MFD_ALLOW_SEALING);
  if (fd < 0) return number(env, -errno);
  if (ftruncate(fd, size) == 0 && fcntl(fd, F_ADD_SEALS, F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_SEAL) == 0) {
    return number(env, own_descriptor(fd));
  }
  int cause = errno;
  close(fd);
  return number(env, -cause);
}

// (fd) => 0
static napi_value close_memory_file(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  int fd = integer_argument(&call, 0);
  return call.failed ? NULL : result_or_errno(env, close_descriptor(fd));
}

// (fd) => 1 if the file cannot shrink, else 0
static napi_value is_sealed_against_shrinking(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  int fd = integer_argument(&call, 0);
  if (call.failed) return NULL;
  int seals = fcntl(fd, F_GET_SEALS);
  return number(env, seals >= 0 && (seals & F_SEAL_SHRINK) != 0);
}

// (fd) => what the address, offset and length of a mapping of this file must be multiples of
static napi_value mapping_granule(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  int fd = integer_argument(&call, 0);
  if (call.failed) return NULL;
  struct statfs system;
  if (fstatfs(fd, &system) < 0) return number(env, -errno);
  return number(env, (uint32_t)system.f_type == HUGETLBFS_MAGIC ? system.f_bsize : sysconf(_SC_PAGESIZE));
}

static int map_zeroes(Bytes bytes) {
  int flags = MAP_FIXED | MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
  return mmap(bytes.data, bytes.length, PROT_READ | PROT_WRITE, flags, -1, 0) == MAP_FAILED ? -1 : 0;
}

// (bytes, fd, offset, readOnly) => 0. `bytes` must be whole pages of a buffer that V8 mapped for itself.
static napi_value map_file_over(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  Bytes bytes = bytes_argument(&call, 0);
  int fd = integer_argument(&call, 1);
  int64_t offset = integer_argument(&call, 2);
  bool read_only = integer_argument(&call, 3);
  if (call.failed) return NULL;
  // JavaScript has no read-only view. A private mapping follows the file, and a stray store only copies a page.
  int flags = MAP_FIXED | (read_only ? MAP_PRIVATE | MAP_NORESERVE : MAP_SHARED);
  if (mmap(bytes.data, bytes.length, PROT_READ | PROT_WRITE, flags, fd, offset) != MAP_FAILED) return number(env, 0);
  // A failed MAP_FIXED may leave a gap, which V8 would later unmap along with whatever had moved in.
  int cause = errno;
  map_zeroes(bytes);
  return number(env, -cause);
}

// (bytes) => 0. Fresh pages take the place of what was mapped, so that a stale view cannot crash the process.
static napi_value map_zeroes_over(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  Bytes bytes = bytes_argument(&call, 0);
  return call.failed ? NULL : result_or_errno(env, map_zeroes(bytes));
}

void export_memory(napi_env env, napi_value exports) {
  export_function(env, exports, "addressOf", address_of);
  export_function(env, exports, "copyBytes", copy_bytes);
  export_function(env, exports, "fillBytes", fill_bytes);
  export_function(env, exports, "createMemoryFile", create_memory_file);
  export_function(env, exports, "closeMemoryFile", close_memory_file);
  export_function(env, exports, "isSealedAgainstShrinking", is_sealed_against_shrinking);
  export_function(env, exports, "mappingGranule", mapping_granule);
  export_function(env, exports, "mapFileOver", map_file_over);
  export_function(env, exports, "mapZeroesOver", map_zeroes_over);
}
