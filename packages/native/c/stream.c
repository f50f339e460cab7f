// Scatter and gather IO on a connected stream socket. Nothing here blocks or raises SIGPIPE.
#include <fcntl.h>
#include <limits.h>
#include <string.h>
#include <sys/socket.h>

#include "addon.h"

// An IO vector as JavaScript writes it into a Float64Array.
typedef struct {
  double address, length;
} Vector;

// (fd, the bytes of a table of vectors, how many are used) -> bytes moved
static napi_value transfer(napi_env env, napi_callback_info info, bool is_send) {
  Call call = begin_call(env, info);
  int fd = integer_argument(&call, 0);
  Bytes table = bytes_argument(&call, 1);
  size_t count = integer_argument(&call, 2);
  if (call.failed) return NULL;
  if (count > IOV_MAX || count * sizeof(Vector) > table.length) return number(env, -EINVAL);

  struct iovec vectors[IOV_MAX];
  for (size_t index = 0; index < count; index++) {
    Vector vector;
    memcpy(&vector, table.data + index * sizeof vector, sizeof vector);
    vectors[index] = (struct iovec){(void *)(uintptr_t)vector.address, (size_t)vector.length};
  }
  struct msghdr message = {.msg_iov = vectors, .msg_iovlen = count};
  if (is_send) return result_or_errno(env, sendmsg(fd, &message, MSG_DONTWAIT | MSG_NOSIGNAL));
  return result_or_errno(env, recvmsg(fd, &message, MSG_DONTWAIT));
}

static napi_value stream_send(napi_env env, napi_callback_info info) { return transfer(env, info, true); }

static napi_value stream_receive(napi_env env, napi_callback_info info) { return transfer(env, info, false); }

// (fd) -> another descriptor of the same socket
static napi_value stream_duplicate(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  int fd = integer_argument(&call, 0);
  return call.failed ? NULL : result_or_errno(env, fcntl(fd, F_DUPFD_CLOEXEC, 0));
}

// (fd, bytes) -> 0
static napi_value stream_set_send_buffer(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  int fd = integer_argument(&call, 0), size = integer_argument(&call, 1);
  return call.failed ? NULL : result_or_errno(env, setsockopt(fd, SOL_SOCKET, SO_SNDBUF, &size, sizeof size));
}

// (fd) -> 0
static napi_value stream_end(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  int fd = integer_argument(&call, 0);
  return call.failed ? NULL : result_or_errno(env, shutdown(fd, SHUT_WR));
}

void export_stream(napi_env env, napi_value exports) {
  export_function(env, exports, "streamSend", stream_send);
  export_function(env, exports, "streamReceive", stream_receive);
  export_function(env, exports, "streamDuplicate", stream_duplicate);
  export_function(env, exports, "streamSetSendBuffer", stream_set_send_buffer);
  export_function(env, exports, "streamEnd", stream_end);
}
