// Reads and writes that block the calling thread.
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#include "addon.h"

#define MAX_VECTORS 1024

// JavaScript fills these in before each call, and reads `result` after it.
typedef struct {
  double result, is_write, fd, offset, count;
  struct {
    double address, length;
  } vectors[MAX_VECTORS];
} Fields;

static int64_t attempt(const Fields *fields, const struct iovec *vectors, int count) {
  int fd = fields->fd;
  off_t offset = fields->offset;
  // libc's wrappers are cancellation points, which costs two atomic operations in a process with threads.
  if (count == 1 && sizeof(long) == sizeof offset) {
    return syscall(fields->is_write ? __NR_pwrite64 : __NR_pread64, fd, vectors->iov_base, vectors->iov_len, offset);
  }
  return (fields->is_write ? pwritev : preadv)(fd, vectors, count, offset);
}

static napi_value transfer(napi_env env, napi_callback_info info) {
  Fields *fields;
  if (napi_get_cb_info(env, info, NULL, NULL, NULL, (void **)&fields) != napi_ok) return NULL;
  fields->result = -EINVAL;
  if (!(fields->count >= 0 && fields->count <= MAX_VECTORS)) return NULL;
  int count = fields->count;
  struct iovec vectors[MAX_VECTORS];
  for (int index = 0; index < count; index++) {
    vectors[index].iov_base = (void *)(uintptr_t)fields->vectors[index].address;
    vectors[index].iov_len = fields->vectors[index].length;
  }
  int64_t result;
  do result = attempt(fields, vectors, count);
  while (result < 0 && errno == EINTR);
  fields->result = result < 0 ? -errno : result;
  return NULL;
}

// () -> { fields, transfer }. The function holds the buffer, so that it can never outlive it.
static napi_value blocking_open(napi_env env, napi_callback_info info) {
  (void)info;
  void *fields;
  napi_value buffer, function, result;
  bool made = napi_create_arraybuffer(env, sizeof(Fields), &fields, &buffer) == napi_ok &&
              napi_create_function(env, "transfer", NAPI_AUTO_LENGTH, transfer, fields, &function) == napi_ok &&
              napi_set_named_property(env, function, "fields", buffer) == napi_ok &&
              napi_create_object(env, &result) == napi_ok;
  if (!made) return NULL;
  napi_set_named_property(env, result, "fields", buffer);
  napi_set_named_property(env, result, "transfer", function);
  return result;
}

void export_blocking(napi_env env, napi_value exports) { export_function(env, exports, "blockingOpen", blocking_open); }
