// Sets up an io_uring and hands its queues to JavaScript, which fills and empties them.
#include <fcntl.h>
#include <linux/io_uring.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#include "addon.h"

// Linux 6.1: completions are posted when we ask for them, not by interrupting us. Older headers lack the names.
enum { SUBMIT_ALL = 1 << 7, TASKRUN_FLAG = 1 << 9, SINGLE_ISSUER = 1 << 12, DEFER_TASKRUN = 1 << 13 };
// Linux 5.6, which also brought the plain read and write operations.
#define NEEDED_FEATURES (IORING_FEAT_SINGLE_MMAP | IORING_FEAT_SUBMIT_STABLE | IORING_FEAT_RW_CUR_POS)

typedef struct {
  // It is -1 once the ring is abandoned.
  int fd;
  // A pipe that ends when the kernel has freed the ring, and so has finished with every request.
  int freed_fd;
  // An eventfd that tells of deferred completions, or -1 where the kernel defers none.
  int wake_fd;
  struct io_uring_params params;
  Bytes queues, entries, vectors;
} Ring;

static int enter(int fd, unsigned submit, unsigned wait_for, unsigned flags) {
  return syscall(__NR_io_uring_enter, fd, submit, wait_for, flags, NULL, 0);
}

static bool map(Bytes *area, size_t length, int fd, off_t offset) {
  int flags = fd < 0 ? MAP_PRIVATE | MAP_ANONYMOUS : MAP_SHARED;
  void *data = mmap(NULL, length, PROT_READ | PROT_WRITE, flags, fd, offset);
  if (data != MAP_FAILED) *area = (Bytes){data, length};
  return data != MAP_FAILED;
}

// The ring gets the pipe's only writing end as a registered file, which it holds until it is freed.
static int attach_pipe(Ring *ring) {
  int ends[2];
  if (pipe2(ends, O_CLOEXEC) < 0) return -errno;
  ring->freed_fd = ends[0];
  int status = syscall(__NR_io_uring_register, ring->fd, IORING_REGISTER_FILES, &ends[1], 1) < 0 ? -errno : 0;
  close(ends[1]);
  return status;
}

// A deferred completion need not wake whoever polls the ring's own descriptor, and on Linux 6.18 it does not.
static int attach_eventfd(Ring *ring) {
  if (!(ring->params.flags & DEFER_TASKRUN)) return 0;
  ring->wake_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
  if (ring->wake_fd < 0) return -errno;
  return syscall(__NR_io_uring_register, ring->fd, IORING_REGISTER_EVENTFD, &ring->wake_fd, 1) < 0 ? -errno : 0;
}

// Lets go of the ring, whose requests the kernel then cancels or finishes. Its mappings hold it too, and JavaScript
// still sees those, so zeroes take their place.
static void abandon(Ring *ring) {
  if (ring->fd < 0) return;
  Bytes areas[] = {ring->queues, ring->entries};
  for (int index = 0; index < 2; index++) {
    mmap(areas[index].data, areas[index].length, PROT_READ | PROT_WRITE, MAP_FIXED | MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  }
  close(ring->fd);
  ring->fd = -1;
}

static int set_up(Ring *ring, unsigned entry_count, size_t vector_count) {
  if (__BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__ || sizeof(void *) != 8) return -ENOSYS;
  struct io_uring_params *params = &ring->params;
  params->flags = SUBMIT_ALL | TASKRUN_FLAG | SINGLE_ISSUER | DEFER_TASKRUN;
  ring->fd = syscall(__NR_io_uring_setup, entry_count, params);
  if (ring->fd < 0 && errno == EINVAL) {
    *params = (struct io_uring_params){0};
    ring->fd = syscall(__NR_io_uring_setup, entry_count, params);
  }
  if (ring->fd < 0) return -errno;
  if ((params->features & NEEDED_FEATURES) != NEEDED_FEATURES) return -ENOSYS;

  // The submission queue's index array comes last in the mapping that both queues share.
  size_t queues_length = params->sq_off.array + params->sq_entries * sizeof(unsigned);
  bool mapped = map(&ring->queues, queues_length, ring->fd, IORING_OFF_SQ_RING) &&
                map(&ring->entries, params->sq_entries * sizeof(struct io_uring_sqe), ring->fd, IORING_OFF_SQES) &&
                map(&ring->vectors, vector_count * sizeof(struct iovec), -1, 0);
  if (!mapped) return -errno;
  unsigned *order = (unsigned *)(ring->queues.data + params->sq_off.array);
  for (unsigned index = 0; index < params->sq_entries; index++) order[index] = index;
  // A filter may allow the setup and still forbid the use.
  if (enter(ring->fd, 0, 0, IORING_ENTER_GETEVENTS) < 0) return -errno;
  int status = attach_pipe(ring);
  return status < 0 ? status : attach_eventfd(ring);
}

static void tear_down(Ring *ring) {
  Bytes areas[] = {ring->queues, ring->entries, ring->vectors};
  for (int index = 0; index < 3; index++) {
    if (areas[index].data) munmap(areas[index].data, areas[index].length);
  }
  if (ring->fd >= 0) close(ring->fd);
  if (ring->freed_fd >= 0) close(ring->freed_fd);
  if (ring->wake_fd >= 0) close(ring->wake_fd);
  free(ring);
}

// Runs before the thread's buffers are freed, so that the kernel never writes into freed memory.
static void on_thread_end(void *data) {
  Ring *ring = data;
  unsigned *submitted = (unsigned *)(ring->queues.data + ring->params.sq_off.head);
  unsigned *completed = (unsigned *)(ring->queues.data + ring->params.cq_off.tail);
  unsigned *seen = (unsigned *)(ring->queues.data + ring->params.cq_off.head);
  while (ring->fd >= 0) {
    unsigned count = __atomic_load_n(completed, __ATOMIC_ACQUIRE);
    if (count == *submitted) break;
    __atomic_store_n(seen, count, __ATOMIC_RELEASE);
    if (enter(ring->fd, 0, 1, IORING_ENTER_GETEVENTS) < 0 && errno != EINTR && errno != EAGAIN) abandon(ring);
  }
  while (ring->fd < 0 && poll(&(struct pollfd){.fd = ring->freed_fd, .events = POLLIN}, 1, -1) < 1) continue;
  tear_down(ring);
}

static void set_buffer(napi_env env, napi_value object, const char *name, Bytes area) {
  napi_value buffer;
  if (napi_create_external_arraybuffer(env, area.data, area.length, NULL, NULL, &buffer) != napi_ok) return;
  napi_set_named_property(env, object, name, buffer);
}

// (entries, vectors) -> RingMemory. The ring lasts as long as its thread.
static napi_value ring_open(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  unsigned entry_count = integer_argument(&call, 0);
  size_t vector_count = integer_argument(&call, 1);
  if (call.failed) return NULL;
  Ring *ring = calloc(1, sizeof *ring);
  if (!ring) return number(env, -ENOMEM);
  ring->fd = ring->freed_fd = ring->wake_fd = -1;
  int status = set_up(ring, entry_count, vector_count);
  if (status < 0) {
    tear_down(ring);
    return number(env, status);
  }
  napi_add_env_cleanup_hook(env, on_thread_end, ring);

  napi_value memory;
  napi_create_object(env, &memory);
  set_number(env, memory, "handle", (intptr_t)ring);
  set_number(env, memory, "fd", ring->fd);
  set_number(env, memory, "freedFd", ring->freed_fd);
  set_number(env, memory, "wakeFd", ring->wake_fd);
  set_buffer(env, memory, "queues", ring->queues);
  set_buffer(env, memory, "entries", ring->entries);
  set_buffer(env, memory, "vectors", ring->vectors);
  set_number(env, memory, "vectorsAddress", (intptr_t)ring->vectors.data);
  set_number(env, memory, "submissionTailAt", ring->params.sq_off.tail);
  set_number(env, memory, "flagsAt", ring->params.sq_off.flags);
  set_number(env, memory, "completionFlagsAt", ring->params.cq_off.flags);
  set_number(env, memory, "completionHeadAt", ring->params.cq_off.head);
  set_number(env, memory, "completionTailAt", ring->params.cq_off.tail);
  set_number(env, memory, "completionsAt", ring->params.cq_off.cqes);
  set_number(env, memory, "completionCount", ring->params.cq_entries);
  return memory;
}

// (fd, entries to submit) -> entries submitted. It also collects completions, and never waits for one.
static napi_value ring_enter(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  int fd = integer_argument(&call, 0);
  unsigned count = integer_argument(&call, 1);
  if (call.failed) return NULL;
  return result_or_errno(env, enter(fd, count, 0, IORING_ENTER_GETEVENTS));
}

// (handle)
static napi_value ring_abandon(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  Ring *ring = (Ring *)(intptr_t)integer_argument(&call, 0);
  if (!call.failed) abandon(ring);
  return NULL;
}

void export_ring(napi_env env, napi_value exports) {
  export_function(env, exports, "ringOpen", ring_open);
  export_function(env, exports, "ringEnter", ring_enter);
  export_function(env, exports, "ringAbandon", ring_abandon);
}
