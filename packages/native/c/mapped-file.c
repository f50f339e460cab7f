// Reads from a mapping of a file. A page that cannot be read raises SIGBUS, which here ends the copy and not the process.
#include <pthread.h>
#include <setjmp.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "addon.h"

// Points at where to go on, while this thread is inside `guarded_copy`.
static __thread sigjmp_buf *volatile recovery;
static struct sigaction previous_action;
static pthread_once_t handler_once = PTHREAD_ONCE_INIT;

static void on_bus_error(int signal, siginfo_t *info, void *context) {
  (void)context;
  bool is_fault = info->si_code > 0;
  if (is_fault && recovery) siglongjmp(*recovery, 1);
  // It is not ours. A fault happens again on return, and then takes the course that it would have taken without us.
  sigaction(signal, &previous_action, NULL);
  if (!is_fault) raise(signal);
}

static void install_handler(void) {
  // SA_NODEFER leaves the signal unblocked, so that a jump need not restore the mask by a system call.
  struct sigaction action = {.sa_sigaction = on_bus_error, .sa_flags = SA_SIGINFO | SA_NODEFER};
  sigaction(SIGBUS, &action, &previous_action);
}

static bool guarded_copy(void *target, const uint8_t *source, size_t length, const volatile uint8_t *last) {
  sigjmp_buf here;
  if (sigsetjmp(here, 0)) {
    recovery = NULL;
    return false;
  }
  recovery = &here;
  memcpy(target, source, length);
  __atomic_signal_fence(__ATOMIC_SEQ_CST);
  // The page in which a cut file ends gives zeroes and no fault. The mapping's last page does fault after such a cut.
  (void)*last;
  recovery = NULL;
  return true;
}

// (mapping, offset, address, length) -> 1 if the bytes were copied
static napi_value mapping_read(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  Bytes *mapping = (Bytes *)(intptr_t)integer_argument(&call, 0);
  uint64_t offset = integer_argument(&call, 1);
  void *target = (void *)(intptr_t)integer_argument(&call, 2);
  uint64_t length = integer_argument(&call, 3);
  if (call.failed) return NULL;
  bool fits = offset <= mapping->length && length <= mapping->length - offset;
  return number(env, fits && guarded_copy(target, mapping->data + offset, length, mapping->data + mapping->length - 1));
}

static void unmap(void *data) {
  Bytes *mapping = data;
  munmap(mapping->data, mapping->length);
  free(mapping);
}

// (fd, length) -> the mapping. It holds the file's locks, so it ends with its thread at the latest.
static napi_value mapping_open(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  int fd = integer_argument(&call, 0);
  size_t length = integer_argument(&call, 1);
  if (call.failed) return NULL;
  void *data = mmap(NULL, length, PROT_READ, MAP_SHARED, fd, 0);
  if (data == MAP_FAILED) return number(env, -errno);
  Bytes *mapping = malloc(sizeof *mapping);
  if (!mapping) {
    munmap(data, length);
    return number(env, -ENOMEM);
  }
  *mapping = (Bytes){data, length};
  pthread_once(&handler_once, install_handler);
  napi_add_env_cleanup_hook(env, unmap, mapping);
  return number(env, (intptr_t)mapping);
}

// (mapping)
static napi_value mapping_close(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  Bytes *mapping = (Bytes *)(intptr_t)integer_argument(&call, 0);
  if (call.failed) return NULL;
  napi_remove_env_cleanup_hook(env, unmap, mapping);
  unmap(mapping);
  return NULL;
}

void export_mapped_file(napi_env env, napi_value exports) {
  export_function(env, exports, "mappingOpen", mapping_open);
  export_function(env, exports, "mappingRead", mapping_read);
  export_function(env, exports, "mappingClose", mapping_close);
}
