// Connections to Ceph. Requests go to librbd's asynchronous calls. Calls that block run on a thread that each connection
// has to itself: on libuv's pool, a stalled cluster would hold up `fs`, and the end of the process. Both kinds end in one
// queue, whose eventfd the event loop watches.
#include <dlfcn.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <time.h>
#include <unistd.h>

#include "addon.h"
#include "librbd.h"

// src/rbd.ts has the same numbers.
enum { READ, WRITE, FLUSH, DISCARD, WRITE_ZEROES, WRITE_ZEROES_ALLOCATED };
enum { CALL_TAG = -1, UPDATE_TAG = -2 };

enum { THICK_PROVISION = 1 };
// How long a thread that ends waits for its images to be closed. After that they close in the background.
#define CLOSE_SECONDS 5

Librbd librbd;

typedef struct Connection Connection;

typedef struct Request {
  struct Request *next;
  Connection *connection;
  int64_t tag, result;
  // librbd keeps a read's vectors until it ends.
  struct iovec vectors[];
} Request;

// Its thread frees it, once JavaScript has released it.
struct Connection {
  // It comes first, so that a pointer to it is one to the connection.
  RbdClient client;
  pthread_t thread;
  int event_fd;
  // These two belong to the connection's thread while `call` is set.
  RbdArguments arguments;
  char *answer;

  // It guards all that follows.
  pthread_mutex_t mutex;
  pthread_cond_t changed, idle;
  RbdCall *call;
  int call_result;
  bool has_call_ended, has_update, is_signalled, is_released;
  size_t in_flight;
  Request *ended, **ended_tail;
};

static char load_problem[512];
// Of all threads, with those that are still closing.
static size_t connection_count;

// Only glibc has the first. Node exports the second.
__attribute__((weak)) int on_exit(void (*handler)(int status, void *data), void *data);
int uv_tty_reset_mode(void);

// `exit` would destroy Ceph's globals, and OpenSSL's, under the threads that still use them, which can end in SIGSEGV.
static void skip_destructors(int status, void *data) {
  (void)data;
  if (__atomic_load_n(&connection_count, __ATOMIC_ACQUIRE) == 0) return;
  uv_tty_reset_mode();
  fflush(NULL);
  _exit(status);
}

// (). Handlers run last to first, so this is for when a thread is about to end.
static napi_value rbd_guard_exit(napi_env env, napi_callback_info info) {
  (void)env, (void)info;
  if (on_exit) on_exit(skip_destructors, NULL);
  return NULL;
}

static void load(void) {
  const char *path = getenv("GUESTIO_LIBRBD");
  void *library = dlopen(path && *path ? path : "librbd.so.1", RTLD_NOW | RTLD_LOCAL);
  bool is_whole = library != NULL;
#define LOOK_UP(result, name, ...) is_whole = is_whole && (librbd.name = dlsym(library, #name));
  LIBRBD_FUNCTIONS(LOOK_UP)
  if (!is_whole) snprintf(load_problem, sizeof load_problem, "%s", dlerror());
}

// () -> why the library cannot be used, or ""
static napi_value rbd_load(napi_env env, napi_callback_info info) {
  (void)info;
  static pthread_once_t once = PTHREAD_ONCE_INIT;
  pthread_once(&once, load);
  napi_value problem = NULL;
  napi_create_string_utf8(env, load_problem, NAPI_AUTO_LENGTH, &problem);
  return problem;
}

// The caller holds the mutex.
static void signal_event_loop(Connection *connection) {
  if (!connection->is_signalled) eventfd_write(connection->event_fd, 1);
  connection->is_signalled = true;
}

static void on_update(void *client) {
  Connection *connection = client;
  pthread_mutex_lock(&connection->mutex);
  connection->has_update = true;
  signal_event_loop(connection);
  pthread_mutex_unlock(&connection->mutex);
}

static void end_request(Request *request, int64_t result) {
  Connection *connection = request->connection;
  request->result = result;
  pthread_mutex_lock(&connection->mutex);
  *connection->ended_tail = request;
  connection->ended_tail = &request->next;
  signal_event_loop(connection);
  if (--connection->in_flight == 0) pthread_cond_signal(&connection->idle);
  pthread_mutex_unlock(&connection->mutex);
}

static void on_request_done(void *completion, void *request) {
  int64_t result = librbd.rbd_aio_get_return_value(completion);
  librbd.rbd_aio_release(completion);
  end_request(request, result);
}

static int run_call(Connection *connection, RbdCall *call) {
  size_t length;
  free(connection->answer);
  connection->answer = NULL;
  FILE *answer = open_memstream(&connection->answer, &length);
  if (!answer) return -ENOMEM;
  int status = call(&connection->client, &connection->arguments, answer);
  // Half a list of extents would pass for holes.
  bool is_cut_short = ferror(answer);
  return fclose(answer) != 0 || is_cut_short ? -ENOMEM : status;
}

static void free_connection(Connection *connection) {
  for (Request *request = connection->ended, *next; request; request = next) {
    next = request->next;
    free(request);
  }
  close(connection->event_fd);
  pthread_mutex_destroy(&connection->mutex);
  pthread_cond_destroy(&connection->changed);
  pthread_cond_destroy(&connection->idle);
  free(connection->answer);
  free(connection);
  __atomic_sub_fetch(&connection_count, 1, __ATOMIC_RELEASE);
}

// Gives the connection up, and returns its thread. When this returns, librbd has let go of all of JavaScript's memory:
// it cannot cancel a request, so this waits for as long as the cluster takes.
static pthread_t release(Connection *connection) {
  pthread_t thread = connection->thread;
  pthread_mutex_lock(&connection->mutex);
  while (connection->in_flight > 0) pthread_cond_wait(&connection->idle, &connection->mutex);
  connection->is_released = true;
  pthread_cond_broadcast(&connection->changed);
  pthread_mutex_unlock(&connection->mutex);
  return thread;
}

static void *serve_calls(void *data) {
  Connection *connection = data;
  pthread_mutex_lock(&connection->mutex);
  while (!connection->is_released) {
    RbdCall *call = connection->call;
    if (!call) {
      pthread_cond_wait(&connection->changed, &connection->mutex);
      continue;
    }
    pthread_mutex_unlock(&connection->mutex);
    int result = run_call(connection, call);
    pthread_mutex_lock(&connection->mutex);
    connection->call = NULL;
    connection->call_result = result;
    connection->has_call_ended = true;
    signal_event_loop(connection);
  }
  pthread_mutex_unlock(&connection->mutex);
  disconnect_rbd(&connection->client);
  free_connection(connection);
  return NULL;
}

// Runs before the thread's buffers are freed. Closing the image frees its lock for the next writer.
static void on_thread_end(void *connection) {
  pthread_t thread = release(connection);
  struct timespec deadline;
  clock_gettime(CLOCK_REALTIME, &deadline);
  deadline.tv_sec += CLOSE_SECONDS;
  if (pthread_timedjoin_np(thread, NULL, &deadline) == 0) return;
  pthread_detach(thread);
  rbd_guard_exit(NULL, NULL);
}

// () -> { handle, eventFd }
static napi_value rbd_begin(napi_env env, napi_callback_info info) {
  (void)info;
  int event_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
  if (event_fd < 0) return number(env, -errno);
  Connection *connection = calloc(1, sizeof *connection);
  if (!connection) {
    close(event_fd);
    return number(env, -ENOMEM);
  }
  __atomic_add_fetch(&connection_count, 1, __ATOMIC_RELEASE);
  connection->client.on_update = on_update;
  connection->event_fd = event_fd;
  connection->ended_tail = &connection->ended;
  pthread_mutex_init(&connection->mutex, NULL);
  pthread_cond_init(&connection->changed, NULL);
  pthread_cond_init(&connection->idle, NULL);
  int error = pthread_create(&connection->thread, NULL, serve_calls, connection);
  if (error != 0) {
    free_connection(connection);
    return number(env, -error);
  }
  napi_add_env_cleanup_hook(env, on_thread_end, connection);
  napi_value result;
  napi_create_object(env, &result);
  set_number(env, result, "handle", (intptr_t)connection);
  set_number(env, result, "eventFd", event_fd);
  return result;
}

static Connection *connection_argument(Call *call) { return (Connection *)(intptr_t)integer_argument(call, 0); }

// (handle). Nobody may watch the eventfd any more. What is still open is closed in the background.
static napi_value rbd_end(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  Connection *connection = connection_argument(&call);
  if (call.failed) return NULL;
  napi_remove_env_cleanup_hook(env, on_thread_end, connection);
  pthread_detach(release(connection));
  return NULL;
}

// (handle, name, two texts, three numbers) -> 0. The call before it must have ended.
static napi_value rbd_call(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  Connection *connection = connection_argument(&call);
  char name[32];
  text_argument(&call, 1, name, sizeof name);
  if (call.failed) return NULL;
  RbdArguments *arguments = &connection->arguments;
  for (int index = 0; index < 2; index++) text_argument(&call, 2 + index, arguments->texts[index], MAX_RBD_TEXT + 1);
  for (int index = 0; index < 3; index++) arguments->numbers[index] = integer_argument(&call, 4 + index);
  if (call.failed) return NULL;
  RbdCall *found = find_rbd_call(name);
  if (!found) return number(env, -ENOSYS);
  pthread_mutex_lock(&connection->mutex);
  connection->call = found;
  pthread_cond_broadcast(&connection->changed);
  pthread_mutex_unlock(&connection->mutex);
  return number(env, 0);
}

// (handle) -> what the call that has just ended printed
static napi_value rbd_answer(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  Connection *connection = connection_argument(&call);
  napi_value answer = NULL;
  if (!call.failed) napi_create_string_utf8(env, connection->answer ? connection->answer : "", NAPI_AUTO_LENGTH, &answer);
  return answer;
}

static int hand_over(void *image, int kind, uint64_t offset, uint64_t length, Request *request, void *completion) {
  switch (kind) {
  case READ:
    return librbd.rbd_aio_readv(image, request->vectors, length, offset, completion);
  case WRITE:
    return librbd.rbd_aio_writev(image, request->vectors, length, offset, completion);
  case FLUSH:
    return librbd.rbd_aio_flush(image, completion);
  case DISCARD:
    return librbd.rbd_aio_discard(image, offset, length, completion);
  case WRITE_ZEROES:
    return librbd.rbd_aio_write_zeroes(image, offset, length, completion, 0, 0);
  case WRITE_ZEROES_ALLOCATED:
    return librbd.rbd_aio_write_zeroes(image, offset, length, completion, THICK_PROVISION, 0);
  default:
    return -EINVAL;
  }
}

// (handle, tag, kind, offset, length, table) -> 0 if the request will end in the queue. For a read or write, `length`
// counts the table's pairs of doubles: an address and a length each.
static napi_value rbd_submit(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  Connection *connection = connection_argument(&call);
  int64_t tag = integer_argument(&call, 1);
  int kind = integer_argument(&call, 2);
  uint64_t offset = integer_argument(&call, 3);
  uint64_t length = integer_argument(&call, 4);
  Bytes table = bytes_argument(&call, 5);
  if (call.failed) return NULL;
  size_t count = kind == READ || kind == WRITE ? length : 0;
  if (count > table.length / (2 * sizeof(double))) return number(env, -EINVAL);

  Request *request = malloc(sizeof *request + count * sizeof(struct iovec));
  if (!request) return number(env, -ENOMEM);
  *request = (Request){.connection = connection, .tag = tag};
  const double *pairs = (const double *)table.data;
  for (size_t index = 0; index < count; index++) {
    request->vectors[index] = (struct iovec){(void *)(uintptr_t)pairs[2 * index], pairs[2 * index + 1]};
  }
  pthread_mutex_lock(&connection->mutex);
  connection->in_flight++;
  pthread_mutex_unlock(&connection->mutex);

  void *completion = NULL;
  int status = librbd.rbd_aio_create_completion(request, on_request_done, &completion);
  if (status >= 0) status = hand_over(connection->client.image, kind, offset, length, request, completion);
  if (status < 0) {
    if (completion) librbd.rbd_aio_release(completion);
    end_request(request, status);
  }
  return number(env, 0);
}

// (handle, table) -> how many pairs of doubles it put in the table: a tag and a result each. The eventfd stays
// readable while there are more.
static napi_value rbd_reap(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  Connection *connection = connection_argument(&call);
  Bytes table = bytes_argument(&call, 1);
  if (call.failed) return NULL;
  struct Ending {
    double tag, result;
  } *endings = (struct Ending *)table.data;
  size_t capacity = table.length / sizeof *endings, count = 0;
  if (capacity < 2) return number(env, -EINVAL);

  pthread_mutex_lock(&connection->mutex);
  if (connection->has_call_ended) endings[count++] = (struct Ending){CALL_TAG, connection->call_result};
  if (connection->has_update) endings[count++] = (struct Ending){UPDATE_TAG, 0};
  connection->has_call_ended = connection->has_update = false;
  while (connection->ended && count < capacity) {
    Request *request = connection->ended;
    endings[count++] = (struct Ending){request->tag, request->result};
    connection->ended = request->next;
    free(request);
  }
  if (!connection->ended) {
    connection->ended_tail = &connection->ended;
    connection->is_signalled = false;
    eventfd_read(connection->event_fd, &(eventfd_t){0});
  }
  pthread_mutex_unlock(&connection->mutex);
  return number(env, count);
}

void export_rbd(napi_env env, napi_value exports) {
  export_function(env, exports, "rbdLoad", rbd_load);
  export_function(env, exports, "rbdGuardExit", rbd_guard_exit);
  export_function(env, exports, "rbdBegin", rbd_begin);
  export_function(env, exports, "rbdEnd", rbd_end);
  export_function(env, exports, "rbdCall", rbd_call);
  export_function(env, exports, "rbdAnswer", rbd_answer);
  export_function(env, exports, "rbdSubmit", rbd_submit);
  export_function(env, exports, "rbdReap", rbd_reap);
}
