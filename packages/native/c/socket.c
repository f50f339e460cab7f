// Unix sockets that carry descriptors, which Node's cannot, and eventfds. Nothing here blocks.
#include <fcntl.h>
#include <poll.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "addon.h"

#define MAX_DESCRIPTORS 32
#define BACKLOG 16

typedef union {
  struct cmsghdr alignment;
  char bytes[CMSG_SPACE(MAX_DESCRIPTORS * sizeof(int))];
} Control;

static int connect_to(int fd, const struct sockaddr_un *address) {
  return connect(fd, (const struct sockaddr *)address, sizeof *address);
}

static int listen_at(int fd, const struct sockaddr_un *address) {
  // Linux gives the file the socket's own mode, so there is no moment at which others may connect.
  if (fchmod(fd, S_IRUSR | S_IWUSR) < 0 || bind(fd, (const struct sockaddr *)address, sizeof *address) < 0) return -1;
  return listen(fd, BACKLOG);
}

// (path) -> fd
static napi_value open_socket(napi_env env, napi_callback_info info, int (*attach)(int, const struct sockaddr_un *)) {
  Call call = begin_call(env, info);
  Bytes path = bytes_argument(&call, 0);
  if (call.failed) return NULL;
  struct sockaddr_un address = {.sun_family = AF_UNIX};
  if (path.length >= sizeof address.sun_path) return number(env, -ENAMETOOLONG);
  if (path.length == 0 || memchr(path.data, 0, path.length)) return number(env, -EINVAL);
  memcpy(address.sun_path, path.data, path.length);

  int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
  if (fd < 0 || attach(fd, &address) == 0) return result_or_errno(env, own_descriptor(fd));
  int failure = errno;
  close(fd);
  return number(env, -failure);
}

static napi_value socket_listen(napi_env env, napi_callback_info info) { return open_socket(env, info, listen_at); }

static napi_value socket_connect(napi_env env, napi_callback_info info) { return open_socket(env, info, connect_to); }

// (address, bytes) -> bytes sent, as one datagram. An address that starts with NUL is in the abstract namespace.
static napi_value datagram_send(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  Bytes name = bytes_argument(&call, 0), bytes = bytes_argument(&call, 1);
  if (call.failed) return NULL;
  struct sockaddr_un address = {.sun_family = AF_UNIX};
  if (name.length == 0 || name.length > sizeof address.sun_path) return number(env, -EINVAL);
  memcpy(address.sun_path, name.data, name.length);
  int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
  if (fd < 0) return number(env, -errno);
  socklen_t length = sizeof address.sun_family + name.length;
  ssize_t sent = sendto(fd, bytes.data, bytes.length, MSG_NOSIGNAL, (const struct sockaddr *)&address, length);
  napi_value result = result_or_errno(env, sent);
  close(fd);
  return result;
}

// (fd, bytes, descriptors as 32-bit integers) -> bytes sent
static napi_value socket_send(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  int fd = integer_argument(&call, 0);
  Bytes bytes = bytes_argument(&call, 1), descriptors = bytes_argument(&call, 2);
  if (call.failed) return NULL;
  if (descriptors.length > MAX_DESCRIPTORS * sizeof(int)) return number(env, -EINVAL);

  Control control = {.bytes = {0}};
  struct msghdr message = {.msg_iov = &(struct iovec){bytes.data, bytes.length}, .msg_iovlen = 1};
  if (descriptors.length > 0) {
    message.msg_control = control.bytes;
    message.msg_controllen = CMSG_SPACE(descriptors.length);
    struct cmsghdr *header = CMSG_FIRSTHDR(&message);
    header->cmsg_len = CMSG_LEN(descriptors.length);
    header->cmsg_level = SOL_SOCKET;
    header->cmsg_type = SCM_RIGHTS;
    memcpy(CMSG_DATA(header), descriptors.data, descriptors.length);
  }
  return result_or_errno(env, sendmsg(fd, &message, MSG_DONTWAIT | MSG_NOSIGNAL));
}

// (fd, bytes, room for MAX_DESCRIPTORS 32-bit integers) -> bytes received. The kernel closes descriptors beyond those.
static napi_value socket_receive(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  int fd = integer_argument(&call, 0);
  Bytes bytes = bytes_argument(&call, 1), descriptors = bytes_argument(&call, 2);
  if (call.failed) return NULL;
  if (descriptors.length < MAX_DESCRIPTORS * sizeof(int)) return number(env, -EINVAL);

  Control control;
  struct msghdr message = {
      .msg_iov = &(struct iovec){bytes.data, bytes.length},
      .msg_iovlen = 1,
      .msg_control = control.bytes,
      .msg_controllen = sizeof control.bytes,
  };
  ssize_t received = recvmsg(fd, &message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC);
  if (received < 0) return number(env, -errno);
  for (struct cmsghdr *header = CMSG_FIRSTHDR(&message); header; header = CMSG_NXTHDR(&message, header)) {
    if (header->cmsg_level != SOL_SOCKET || header->cmsg_type != SCM_RIGHTS) continue;
    size_t length = header->cmsg_len - CMSG_LEN(0);
    memcpy(descriptors.data, CMSG_DATA(header), length);
    for (size_t index = 0; index < length / sizeof(int); index++) own_descriptor(((int *)CMSG_DATA(header))[index]);
  }
  return number(env, received);
}

// Defines (fd) -> the result of an expression in `fd`.
#define ON_DESCRIPTOR(name, expression)                           \
  static napi_value name(napi_env env, napi_callback_info info) { \
    Call call = begin_call(env, info);                            \
    int fd = integer_argument(&call, 0);                          \
    return call.failed ? NULL : result_or_errno(env, expression); \
  }

ON_DESCRIPTOR(socket_accept, own_descriptor(accept4(fd, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC)))
ON_DESCRIPTOR(socket_hung_up, poll(&(struct pollfd){.fd = fd, .events = POLLRDHUP}, 1, 0))
ON_DESCRIPTOR(event_signal, write(fd, &(eventfd_t){1}, sizeof(eventfd_t)))
ON_DESCRIPTOR(event_clear, read(fd, &(eventfd_t){0}, sizeof(eventfd_t)))
ON_DESCRIPTOR(descriptor_unblock, fcntl(fd, F_SETFL, fcntl(fd, F_GETFL) | O_NONBLOCK))
ON_DESCRIPTOR(descriptor_close, close_descriptor(fd))

static napi_value event_create(napi_env env, napi_callback_info info) {
  (void)info;
  return result_or_errno(env, own_descriptor(eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC)));
}

void export_socket(napi_env env, napi_value exports) {
  export_function(env, exports, "socketListen", socket_listen);
  export_function(env, exports, "socketConnect", socket_connect);
  export_function(env, exports, "socketAccept", socket_accept);
  export_function(env, exports, "socketSend", socket_send);
  export_function(env, exports, "socketReceive", socket_receive);
  export_function(env, exports, "socketHungUp", socket_hung_up);
  export_function(env, exports, "datagramSend", datagram_send);
  export_function(env, exports, "eventCreate", event_create);
  export_function(env, exports, "eventSignal", event_signal);
  export_function(env, exports, "eventClear", event_clear);
  export_function(env, exports, "descriptorUnblock", descriptor_unblock);
  export_function(env, exports, "descriptorClose", descriptor_close);
}
