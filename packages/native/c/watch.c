// Calls JavaScript from the event loop while a descriptor is readable, or writable.
#include <stdlib.h>

#include "addon.h"

// Node exports libuv, whose ABI is stable, but the Node-API headers do not declare it.
enum { UV_READABLE = 1, UV_POLL = 8 };
typedef struct {
  void *data;
} UvHandle;
size_t uv_handle_size(int type);
int uv_poll_init(struct uv_loop_s *loop, UvHandle *handle, int fd);
int uv_poll_start(UvHandle *handle, int events, void (*callback)(UvHandle *, int status, int events));
void uv_close(UvHandle *handle, void (*callback)(UvHandle *));
void uv_ref(UvHandle *handle);
void uv_unref(UvHandle *handle);

typedef struct {
  napi_env env;
  napi_ref callback;
  napi_async_context context;
  napi_async_cleanup_hook_handle cleanup;
  UvHandle *poll;
  // The descriptor if it is closed with the watch, and otherwise -1.
  int owned_fd;
  bool closing;
} Watch;

// The callback gets the events, or a negative status if the descriptor has an error. libuv then stops polling it.
static void on_ready(UvHandle *poll, int status, int events) {
  Watch *watch = poll->data;
  napi_env env = watch->env;
  napi_handle_scope scope;
  napi_value callback, error;
  if (napi_open_handle_scope(env, &scope) != napi_ok) return;
  napi_get_reference_value(env, watch->callback, &callback);
  napi_value ready = number(env, status < 0 ? status : events);
  if (napi_make_callback(env, watch->context, callback, callback, 1, &ready, NULL) == napi_pending_exception) {
    napi_get_and_clear_last_exception(env, &error);
    napi_fatal_exception(env, error);
  }
  napi_close_handle_scope(env, scope);
}

static void on_closed(UvHandle *poll) {
  Watch *watch = poll->data;
  napi_delete_reference(watch->env, watch->callback);
  napi_async_destroy(watch->env, watch->context);
  napi_remove_async_cleanup_hook(watch->cleanup);
  free(poll);
  free(watch);
}

static void close_watch(Watch *watch) {
  if (watch->closing) return;
  watch->closing = true;
  uv_close(watch->poll, on_closed);
  if (watch->owned_fd >= 0) close_descriptor(watch->owned_fd);
}

// Node aborts if a worker's loop ends with a handle open.
static void on_thread_end(napi_async_cleanup_hook_handle hook, void *watch) {
  (void)hook;
  close_watch(watch);
}

// (fd, callback, 1 if the watch is to own the descriptor) -> the watch's address
static napi_value watch_start(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  int fd = integer_argument(&call, 0);
  bool owns = integer_argument(&call, 2);
  struct uv_loop_s *loop;
  if (call.failed || napi_get_uv_event_loop(env, &loop) != napi_ok) return NULL;

  Watch *watch = calloc(1, sizeof *watch);
  UvHandle *poll = calloc(1, uv_handle_size(UV_POLL));
  int status = watch && poll ? uv_poll_init(loop, poll, fd) : -ENOMEM;
  if (status < 0) {
    free(watch);
    free(poll);
    return number(env, status);
  }
  *watch = (Watch){.env = env, .poll = poll, .owned_fd = owns ? fd : -1};
  poll->data = watch;
  napi_value name;
  napi_create_string_utf8(env, "guestio:watch", NAPI_AUTO_LENGTH, &name);
  napi_create_reference(env, call.values[1], 1, &watch->callback);
  napi_async_init(env, call.values[1], name, &watch->context);
  napi_add_async_cleanup_hook(env, on_thread_end, watch, &watch->cleanup);
  uv_poll_start(poll, UV_READABLE, on_ready);
  return number(env, (intptr_t)watch);
}

// (watch, the events to wait for from now on)
static napi_value watch_events(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  Watch *watch = (Watch *)(intptr_t)integer_argument(&call, 0);
  int events = integer_argument(&call, 1);
  if (!call.failed) uv_poll_start(watch->poll, events, on_ready);
  return NULL;
}

// (watch, 0 or 1)
static napi_value watch_keep_alive(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  Watch *watch = (Watch *)(intptr_t)integer_argument(&call, 0);
  bool keep = integer_argument(&call, 1);
  if (!call.failed) (keep ? uv_ref : uv_unref)(watch->poll);
  return NULL;
}

// (watch)
static napi_value watch_close(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  Watch *watch = (Watch *)(intptr_t)integer_argument(&call, 0);
  if (!call.failed) close_watch(watch);
  return NULL;
}

void export_watch(napi_env env, napi_value exports) {
  export_function(env, exports, "watchStart", watch_start);
  export_function(env, exports, "watchEvents", watch_events);
  export_function(env, exports, "watchKeepAlive", watch_keep_alive);
  export_function(env, exports, "watchClose", watch_close);
}
