// Puts a random load on a vhost-user-blk server at almost no cost of its own, so that the rate is the server's.
// Like Linux's driver, it uses a split ring, an indirect table for each request and event indexes, and it sleeps
// until it is interrupted. It prints the number of requests and the seconds that they took.
#define _GNU_SOURCE
#include <err.h>
#include <linux/vhost_types.h>
#include <linux/virtio_blk.h>
#include <linux/virtio_config.h>
#include <linux/virtio_ring.h>
#include <poll.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <time.h>
#include <unistd.h>

#define BIT(number) (1ULL << (number))
// The server changes these fields at any time.
#define SHARED(field) (*(_Atomic uint16_t *)&(field))

enum { RING_SIZE = 128, DEPTH = 32, BLOCK_SIZE = 4096, SECTOR_SIZE = 512, PAGE_SIZE = 4096 };
enum { NO_STATUS = 0xff, NO_FD = -1, PATIENCE_SECONDS = 20 };

// The numbers are those of QEMU's docs/interop/vhost-user.rst.
enum { PROTOCOL_VERSION = 1, F_PROTOCOL_FEATURES = 30, PROTOCOL_F_CONFIG = 9 };
enum message {
  GET_FEATURES = 1,
  SET_FEATURES = 2,
  SET_OWNER = 3,
  SET_MEM_TABLE = 5,
  SET_VRING_NUM = 8,
  SET_VRING_ADDR = 9,
  SET_VRING_BASE = 10,
  SET_VRING_KICK = 12,
  SET_VRING_CALL = 13,
  GET_PROTOCOL_FEATURES = 15,
  SET_PROTOCOL_FEATURES = 16,
  SET_VRING_ENABLE = 18,
  GET_CONFIG = 24,
};

struct message_header {
  uint32_t message, flags, size;
};

// Each has cache lines of its own, as the server writes one status while the client fills in another request.
struct request {
  _Alignas(64) struct vring_desc chain[3];
  struct virtio_blk_outhdr header;
  uint8_t status;
};

struct guest_memory {
  _Alignas(PAGE_SIZE) uint8_t ring[2 * PAGE_SIZE];
  struct request requests[DEPTH];
  _Alignas(PAGE_SIZE) uint8_t blocks[DEPTH][BLOCK_SIZE];
};

static struct guest_memory *memory;
static struct vring ring;
static _Atomic uint16_t *avail_event;
static int connection, kick_fd, call_fd;

static int checked(int result, const char *what) {
  if (result < 0) err(1, "%s", what);
  return result;
}

static void connect_to(const char *path) {
  struct sockaddr_un address = {.sun_family = AF_UNIX};
  if (strlen(path) >= sizeof address.sun_path) errx(2, "%s: the path is too long for a socket", path);
  strcpy(address.sun_path, path);
  connection = checked(socket(AF_UNIX, SOCK_STREAM, 0), "socket");
  checked(connect(connection, (struct sockaddr *)&address, sizeof address), path);
}

static void send_message(enum message message, void *payload, uint32_t size, int fd) {
  struct message_header header = {message, PROTOCOL_VERSION, size};
  struct iovec vector[] = {{&header, sizeof header}, {payload, size}};
  struct msghdr packet = {.msg_iov = vector, .msg_iovlen = 2};
  union {
    struct cmsghdr header;
    char space[CMSG_SPACE(sizeof(int))];
  } rights = {.header = {.cmsg_len = CMSG_LEN(sizeof(int)), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS}};
  if (fd != NO_FD) {
    memcpy(CMSG_DATA(&rights.header), &fd, sizeof(int));
    packet.msg_control = &rights;
    packet.msg_controllen = sizeof rights;
  }
  checked(sendmsg(connection, &packet, MSG_NOSIGNAL), "sendmsg");
}

static void receive_exactly(void *into, size_t size) {
  // Being stopped and continued can cut a wait short.
  for (size_t done = 0; done < size;) {
    int count = checked(read(connection, (char *)into + done, size - done), "read");
    if (count == 0) errx(1, "the server hung up");
    done += count;
  }
}

static void receive_reply(enum message message, void *payload, uint32_t size) {
  struct message_header header;
  receive_exactly(&header, sizeof header);
  if (header.message != message || header.size != size) errx(1, "the reply to message %d is malformed", message);
  receive_exactly(payload, size);
}

static uint64_t get_u64(enum message message) {
  uint64_t value;
  send_message(message, NULL, 0, NO_FD);
  receive_reply(message, &value, sizeof value);
  return value;
}

static void set_u64(enum message message, uint64_t value, int fd) { send_message(message, &value, sizeof value, fd); }

static void set_ring_state(enum message message, unsigned value) {
  struct vhost_vring_state state = {.index = 0, .num = value};
  send_message(message, &state, sizeof state, NO_FD);
}

static void negotiate_features(void) {
  // Without VIRTIO_BLK_F_FLUSH, a server would have to make each write durable.
  uint64_t wanted = BIT(VIRTIO_F_VERSION_1) | BIT(VIRTIO_RING_F_INDIRECT_DESC) | BIT(VIRTIO_RING_F_EVENT_IDX) |
                    BIT(VIRTIO_BLK_F_FLUSH) | BIT(F_PROTOCOL_FEATURES);
  uint64_t missing = wanted & ~get_u64(GET_FEATURES);
  if (missing != 0) errx(1, "the server does not offer the features %#llx", (unsigned long long)missing);
  if (!(get_u64(GET_PROTOCOL_FEATURES) & BIT(PROTOCOL_F_CONFIG))) errx(1, "the server cannot tell the disk's size");
  set_u64(SET_PROTOCOL_FEATURES, BIT(PROTOCOL_F_CONFIG), NO_FD);
  send_message(SET_OWNER, NULL, 0, NO_FD);
  set_u64(SET_FEATURES, wanted, NO_FD);
}

static uint64_t capacity_in_sectors(void) {
  struct __attribute__((packed)) {
    uint32_t offset, size, flags;
    uint64_t capacity;
  } config = {.offset = offsetof(struct virtio_blk_config, capacity), .size = sizeof config.capacity};
  send_message(GET_CONFIG, &config, sizeof config, NO_FD);
  receive_reply(GET_CONFIG, &config, sizeof config);
  return config.capacity;
}

static void share_memory(void) {
  int fd = checked(memfd_create("guest memory", 0), "memfd_create");
  checked(ftruncate(fd, sizeof *memory), "ftruncate");
  memory = mmap(NULL, sizeof *memory, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
  if (memory == MAP_FAILED) err(1, "mmap");
  struct {
    uint32_t regions, padding;
    uint64_t guest_address, size, user_address, file_offset;
  } table = {.regions = 1, .size = sizeof *memory, .user_address = (uintptr_t)memory};
  send_message(SET_MEM_TABLE, &table, sizeof table, fd);
}

static void start_ring(void) {
  vring_init(&ring, RING_SIZE, memory->ring, PAGE_SIZE);
  avail_event = (void *)&ring.used->ring[RING_SIZE];
  struct vhost_vring_addr addresses = {
      .desc_user_addr = (uintptr_t)ring.desc,
      .avail_user_addr = (uintptr_t)ring.avail,
      .used_user_addr = (uintptr_t)ring.used,
  };
  // Some servers make them non-blocking. They start so, as QEMU's do, and the client waits alike for every server.
  kick_fd = checked(eventfd(0, EFD_NONBLOCK), "eventfd");
  call_fd = checked(eventfd(0, EFD_NONBLOCK), "eventfd");
  set_ring_state(SET_VRING_NUM, RING_SIZE);
  set_ring_state(SET_VRING_BASE, 0);
  send_message(SET_VRING_ADDR, &addresses, sizeof addresses, NO_FD);
  set_u64(SET_VRING_CALL, 0, call_fd);
  set_u64(SET_VRING_KICK, 0, kick_fd);
  set_ring_state(SET_VRING_ENABLE, 1);
}

static struct vring_desc descriptor(void *start, uint32_t length, uint16_t flags, uint16_t next) {
  return (struct vring_desc){.addr = (char *)start - (char *)memory, .len = length, .flags = flags, .next = next};
}

// Request N always has descriptor N and block N, so only its sector and status change later.
static void lay_out_requests(bool is_write) {
  uint16_t data_flags = VRING_DESC_F_NEXT | (is_write ? 0 : VRING_DESC_F_WRITE);
  for (int head = 0; head < DEPTH; head++) {
    struct request *request = &memory->requests[head];
    for (int at = 0; at < BLOCK_SIZE; at++) memory->blocks[head][at] = lrand48();
    request->header.type = is_write ? VIRTIO_BLK_T_OUT : VIRTIO_BLK_T_IN;
    request->chain[0] = descriptor(&request->header, sizeof request->header, VRING_DESC_F_NEXT, 1);
    request->chain[1] = descriptor(memory->blocks[head], BLOCK_SIZE, data_flags, 2);
    request->chain[2] = descriptor(&request->status, sizeof request->status, VRING_DESC_F_WRITE, 0);
    ring.desc[head] = descriptor(request->chain, sizeof request->chain, VRING_DESC_F_INDIRECT, 0);
  }
}

static uint64_t submitted, completed;

static void submit(uint32_t head, uint64_t blocks) {
  memory->requests[head].header.sector = lrand48() % blocks * (BLOCK_SIZE / SECTOR_SIZE);
  memory->requests[head].status = NO_STATUS;
  ring.avail->ring[submitted++ % RING_SIZE] = head;
}

// Virtio 1.2, 2.7.13.3 and 2.7.13.4.
static void publish(void) {
  uint16_t published = ring.avail->idx;
  SHARED(ring.avail->idx) = submitted;
  if (vring_need_event(*avail_event, submitted, published)) checked(eventfd_write(kick_fd, 1), "kick");
}

static void wait_for_interrupt(void) {
  eventfd_t interrupts;
  checked(poll(&(struct pollfd){.fd = call_fd, .events = POLLIN}, 1, -1), "poll");
  checked(eventfd_read(call_fd, &interrupts), "interrupt");
}

// Virtio 1.2, 2.7.14: the index is read again after asking for an interrupt, or one could be missed.
static uint16_t wait_for_completions(void) {
  for (;;) {
    uint16_t count = SHARED(ring.used->idx) - completed;
    if (count > 0) return count;
    SHARED(vring_used_event(&ring)) = completed;
    if (SHARED(ring.used->idx) == (uint16_t)completed) wait_for_interrupt();
  }
}

static uint32_t take_completion(void) {
  uint32_t head = ring.used->ring[completed++ % RING_SIZE].id;
  if (head >= DEPTH || completed > submitted) errx(1, "the server completed request %u, which it was not given", head);
  uint8_t status = memory->requests[head].status;
  if (status != VIRTIO_BLK_S_OK) errx(1, "request %u ended with status %u", head, status);
  return head;
}

static double seconds_now(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec + now.tv_nsec * 1e-9;
}

int main(int argc, char **argv) {
  bool is_write = argc == 5 && strcmp(argv[2], "write") == 0;
  if (argc != 5 || (!is_write && strcmp(argv[2], "read") != 0)) errx(2, "arguments: SOCKET read|write SECONDS SEED");
  double duration = atof(argv[3]);
  srand48(atol(argv[4]));
  // A server that has died or hangs sends no interrupt.
  alarm(duration + PATIENCE_SECONDS);

  connect_to(argv[1]);
  negotiate_features();
  share_memory();
  start_ring();
  // The reply also shows that the server has acted on every message before it.
  uint64_t blocks = capacity_in_sectors() / (BLOCK_SIZE / SECTOR_SIZE);
  if (blocks == 0) errx(1, "the disk is smaller than a block");
  lay_out_requests(is_write);

  double start = seconds_now();
  for (int head = 0; head < DEPTH; head++) submit(head, blocks);
  while (completed < submitted) {
    publish();
    uint16_t count = wait_for_completions();
    bool has_time = seconds_now() - start < duration;
    while (count-- > 0) {
      uint32_t head = take_completion();
      if (has_time) submit(head, blocks);
    }
  }
  printf("%llu %f\n", (unsigned long long)completed, seconds_now() - start);
}
