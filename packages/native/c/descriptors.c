// Closes the descriptors that a worker leaves open, as Node does for those of `fs`. A terminated worker runs no
// JavaScript that could.
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "addon.h"

// Whether this thread owns each descriptor, by number.
static __thread bool *owned;
static __thread size_t capacity;
static __thread bool is_worker;

int own_descriptor(int fd) {
  if (fd < 0 || !is_worker) return fd;
  if ((size_t)fd >= capacity) {
    size_t larger = 2 * (size_t)fd + 64;
    bool *grown = realloc(owned, larger);
    // The descriptor still works, and only a termination would leak it.
    if (!grown) return fd;
    memset(grown + capacity, 0, larger - capacity);
    owned = grown;
    capacity = larger;
  }
  owned[fd] = true;
  return fd;
}

int close_descriptor(int fd) {
  if (fd >= 0 && (size_t)fd < capacity) owned[fd] = false;
  return close(fd);
}

static void on_worker_end(void *data) {
  (void)data;
  for (size_t fd = 0; fd < capacity; fd++) {
    if (owned[fd]) close(fd);
  }
  free(owned);
  owned = NULL;
  capacity = 0;
  is_worker = false;
}

// Hooks run last to first, so every watch on these descriptors has stopped before this one runs.
void close_descriptors_with_worker(napi_env env) {
  if (is_worker || syscall(SYS_gettid) == getpid()) return;
  is_worker = napi_add_env_cleanup_hook(env, on_worker_end, NULL) == napi_ok;
}
