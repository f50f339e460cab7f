// Mounting a FUSE file system, and the messages of /dev/fuse.
#include <fcntl.h>
#include <limits.h>
#include <sys/mount.h>
#include <sys/socket.h>
#include <sys/uio.h>
#include <unistd.h>

#include "addon.h"

#define MAX_OPTIONS 256

static napi_value fuse_open(napi_env env, napi_callback_info info) {
  (void)info;
  return result_or_errno(env, own_descriptor(open("/dev/fuse", O_RDWR | O_CLOEXEC)));
}

// (source, path, type, options, 1 for read-only) -> 0
static napi_value fuse_mount(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  // A path that is cut short here is still too long for the kernel.
  char source[NAME_MAX], path[2 * PATH_MAX], type[NAME_MAX], options[MAX_OPTIONS];
  text_argument(&call, 0, source, sizeof source);
  text_argument(&call, 1, path, sizeof path);
  text_argument(&call, 2, type, sizeof type);
  text_argument(&call, 3, options, sizeof options);
  unsigned long flags = MS_NOSUID | MS_NODEV | (integer_argument(&call, 4) ? MS_RDONLY : 0);
  return call.failed ? NULL : result_or_errno(env, mount(source, path, type, flags, options));
}

// (path) -> 0
static napi_value fuse_unmount(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  char path[2 * PATH_MAX];
  text_argument(&call, 0, path, sizeof path);
  return call.failed ? NULL : result_or_errno(env, umount2(path, MNT_DETACH));
}

// (fd, head, data) -> the length of the request. What does not fit in `head` goes to `data`.
static napi_value fuse_receive(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  int fd = integer_argument(&call, 0);
  Bytes head = bytes_argument(&call, 1), data = bytes_argument(&call, 2);
  if (call.failed) return NULL;
  struct iovec vectors[] = {{head.data, head.length}, {data.data, data.length}};
  return result_or_errno(env, readv(fd, vectors, 2));
}

// (fd, head, data, how much of the data to send) -> the length of the reply
static napi_value fuse_send(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  int fd = integer_argument(&call, 0);
  Bytes head = bytes_argument(&call, 1), data = bytes_argument(&call, 2);
  size_t length = integer_argument(&call, 3);
  if (call.failed) return NULL;
  if (length > data.length) return number(env, -EINVAL);
  struct iovec vectors[] = {{head.data, head.length}, {data.data, length}};
  return result_or_errno(env, writev(fd, vectors, 2));
}

// (room for two 32-bit integers) -> 0
static napi_value fuse_socket_pair(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  Bytes ends = bytes_argument(&call, 0);
  if (call.failed) return NULL;
  if (ends.length < 2 * sizeof(int)) return number(env, -EINVAL);
  int *pair = (int *)ends.data;
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, pair) < 0) return number(env, -errno);
  own_descriptor(pair[0]);
  own_descriptor(pair[1]);
  return number(env, 0);
}

void export_fuse(napi_env env, napi_value exports) {
  export_function(env, exports, "fuseOpen", fuse_open);
  export_function(env, exports, "fuseMount", fuse_mount);
  export_function(env, exports, "fuseUnmount", fuse_unmount);
  export_function(env, exports, "fuseReceive", fuse_receive);
  export_function(env, exports, "fuseSend", fuse_send);
  export_function(env, exports, "fuseSocketPair", fuse_socket_pair);
}
