// The only program of the guest that `vmi` is checked against. It starts processes of many kinds, copies what /proc
// says of them to the second serial port, and then leaves them as they are.
#define _GNU_SOURCE
#include <fcntl.h>
#include <glob.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <termios.h>
#include <unistd.h>

#define PAGE 4096
#define MUST(call) must((long)(call), #call)

static FILE *report;
static int ready[2], done[2];

static long must(long result, const char *call) {
  if (result != -1) return result;
  perror(call);
  kill(1, SIGTERM);
  exit(1);
}

static void end(int signal) { _exit(signal); }

static void *rest(void *name) {
  if (name) prctl(PR_SET_NAME, name);
  MUST(write(ready[1], "", 1));
  for (;;) pause();
  return NULL;
}

static int create(const char *path) {
  int fd = MUST(open(path, O_RDWR | O_CREAT, 0644));
  MUST(ftruncate(fd, 16 * PAGE));
  return fd;
}

static char *map(long address, int pages, int protection, int flags, int fd, int offset) {
  return (char *)MUST(mmap((void *)address, pages * PAGE, protection, flags | (address ? MAP_FIXED : 0), fd, offset));
}

static void files(void) {
  MUST(chdir("/mnt/inner"));
  MUST(lseek(create("notes of caf\xc3\xa9.txt"), 1234, SEEK_SET));
  create("/mnt/gone");
  MUST(unlink("/mnt/gone"));
  MUST(open("/bound/log", O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0644));
  create("/mnt/a name that is too long to be kept inside its dentry, which has room for 40 bytes");
  MUST(open("/mnt", O_RDONLY | O_DIRECTORY));
  MUST(open("/", O_PATH));
  MUST(open("/proc/self/ns/uts", O_RDONLY));
  MUST(open("/merged/lower.txt", O_RDONLY));
  MUST(socket(AF_UNIX, SOCK_STREAM, 0));
  MUST(eventfd(0, 0));
  MUST(epoll_create1(EPOLL_CLOEXEC));
  MUST(memfd_create("scratch", 0));
  MUST(syscall(SYS_pidfd_open, 1, 0));
  MUST(dup2(MUST(open("/dev/null", O_RDWR)), 1000));
}

static void mappings(void) {
  int fd = create("/mnt/mapped");
  strcpy(map(0x10000000, 2, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 3 * PAGE), "in a shared file");
  map(0, 1, PROT_READ | PROT_EXEC, MAP_PRIVATE, fd, PAGE);
  map(0, 1, PROT_READ, MAP_PRIVATE, MUST(open("/merged/lower.txt", O_RDONLY)), 0);
  map(0, 3, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  char *hidden = map(0x20000000, 1, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  strcpy(hidden, "without access");
  MUST(mprotect(hidden, PAGE, PROT_NONE));
  // These make a maple tree of three levels, with gaps and with neighbours.
  for (long index = 0; index < 400; index++) {
    int protection = index % 2 ? PROT_READ : PROT_WRITE;
    map(0x30000000 + (index + index / 3) * PAGE, 1, protection, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  }
  for (long index = 100; index < 160; index++) MUST(munmap((void *)(0x30000000 + index * PAGE), PAGE));
}

static void threads(void) {
  pthread_t thread;
  pthread_create(&thread, NULL, rest, "worker one");
  pthread_create(&thread, NULL, rest, "worker two");
}

static void user(void) {
  MUST(setresgid(100, 100, 100));
  MUST(setresuid(1000, 1001, 1000));
}

static void arguments(void) { MUST(execl("/init", "known", "two words", "", "caf\xc3\xa9", NULL)); }

static void title(void) { MUST(execle("/init", "title", "x", NULL, (char *[]){"ROOM=for a longer title", NULL})); }

static void parent(void) {
  siginfo_t info;
  if (MUST(fork()) == 0) _exit(prctl(PR_SET_NAME, "zombie"));
  MUST(waitid(P_ALL, 0, &info, WEXITED | WNOWAIT));
}

static void contained(void) {
  MUST(unshare(CLONE_NEWNS | CLONE_NEWPID));
  MUST(mount("none", "/bound", "tmpfs", 0, NULL));
  create("/bound/private");
  if (MUST(fork()) == 0) rest("inside");
}

// Fills pages with the kernel's own note, every other one with another release.
static void forger(void) {
  static char head[16 * PAGE];
  MUST(read(MUST(open("/proc/kcore", O_RDONLY)), head, sizeof head));
  char *note = (char *)memmem(head, sizeof head, "VMCOREINFO", 11) - 12;
  char *pages = map(0, 256, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  for (int index = 0; index < 256; index++) {
    memcpy(pages + index * PAGE, note, PAGE);
    if (index % 2) pages[index * PAGE + 24 + strlen("OSRELEASE=")] = '9';
  }
}

// Keeps the processor in user mode, once the guest has nothing else to do.
static void spinner(void) {
  char byte;
  MUST(write(ready[1], "", 1));
  MUST(read(done[0], &byte, 1));
  for (;;) {}
}

static void nothing(void) {}

// Returns once `tasks` tasks have said that they are ready.
static int start(char *name, void (*prepare)(void), int tasks) {
  int pid = MUST(fork());
  if (pid == 0) {
    prctl(PR_SET_NAME, name);
    prepare();
    rest(NULL);
  }
  for (char byte; tasks > 0; tasks--) MUST(read(ready[0], &byte, 1));
  return pid;
}

// The serial port is slow, and only two lines of a process's status are needed.
static int is_wanted(const char *path, const char *line) {
  return !strstr(path, "/status") || !strncmp(line, "Uid:", 4) || !strncmp(line, "Gid:", 4);
}

// A record is a path, a newline, the content and the byte 1. Of a long file, every `step`th line is kept.
static void copy(const char *pattern, int step) {
  glob_t found;
  glob(pattern, 0, NULL, &found);
  for (size_t index = 0; index < found.gl_pathc; index++) {
    char *path = found.gl_pathv[index], target[PAGE], *line = NULL;
    size_t room;
    ssize_t length = readlink(path, target, sizeof target);
    FILE *file = length < 0 ? fopen(path, "r") : NULL;
    fprintf(report, "%s\n", path);
    if (length > 0) fwrite(target, 1, length, report);
    for (int count = 0; file && (length = getline(&line, &room, file)) > 0; count++) {
      if (count % step == 0 && is_wanted(path, line)) fwrite(line, 1, length, report);
    }
    if (file) fclose(file);
    fputc(1, report);
  }
}

static void load(const char *path, const char *options) {
  int fd = MUST(open(path, O_RDONLY));
  MUST(syscall(SYS_finit_module, fd, options, 0));
  close(fd);
}

static void mount_all(void) {
  char *folders[] = {"/dev", "/proc", "/mnt", "/bound", "/merged", "/lower", "/lower2"};
  for (int index = 0; index < 7; index++) mkdir(folders[index], 0755);
  MUST(mount("none", "/dev", "devtmpfs", 0, NULL));
  MUST(mount("none", "/proc", "proc", 0, NULL));
  MUST(mount("none", "/mnt", "tmpfs", 0, NULL));
  MUST(mkdir("/mnt/inner", 0755));
  MUST(mount("none", "/mnt/inner", "tmpfs", 0, NULL));
  MUST(mkdir("/mnt/source", 0755));
  MUST(mount("/mnt/source", "/bound", NULL, MS_BIND, NULL));
  close(create("/lower/lower.txt"));
  MUST(mount("none", "/merged", "overlay", 0, "lowerdir=/lower:/lower2"));
}

int main(int count, char **words) {
  if (getpid() != 1) {
    ready[1] = 4;
    if (count == 2) strcpy(words[0], "title: longer than before");
    rest(count == 2 ? "title" : "arguments");
  }
  signal(SIGTERM, end);
  MUST(pipe(ready));
  MUST(pipe(done));
  glob_t modules;
  glob("/modules/*", 0, NULL, &modules);
  for (size_t index = 0; index < modules.gl_pathc; index++) load(modules.gl_pathv[index], "");
  mount_all();
  MUST(sethostname("known-guest", 11));

  start("files", files, 1);
  start("mappings", mappings, 1);
  start("threads", threads, 3);
  start("user", user, 1);
  start("arguments", arguments, 1);
  start("title", title, 1);
  start("parent", parent, 1);
  start("contained", contained, 2);
  start("forger", forger, 1);
  int stopped = start("stopped", nothing, 1);
  MUST(kill(stopped, SIGSTOP));
  MUST(waitpid(stopped, NULL, WUNTRACED));
  if (getenv("SPIN")) start("spinner", spinner, 1);

  struct termios mode;
  report = fdopen(MUST(open("/dev/ttyS1", O_WRONLY | O_NOCTTY)), "w");
  tcgetattr(fileno(report), &mode);
  cfmakeraw(&mode);
  tcsetattr(fileno(report), TCSANOW, &mode);
  copy("/proc/kallsyms", 500);
  char *parts[] = {"stat", "cmdline", "exe", "cwd", "maps", "fd/*", "fdinfo/*", "task/*/stat", "status"}, pattern[64];
  for (int index = 0; index < 9; index++) {
    sprintf(pattern, "/proc/[1-9]*/%s", parts[index]);
    copy(pattern, 1);
  }
  char *others[] = {"/proc/modules", "/proc/iomem", "/proc/version", "/proc/stat", "/proc/sys/kernel/osrelease"};
  for (int index = 0; index < 5; index++) copy(others[index], 1);
  fflush(report);
  tcdrain(fileno(report));
  if (access("/lime.ko", F_OK) == 0) load("/lime.ko", "path=/dev/vda format=lime timeout=0");
  sync();
  MUST(write(done[1], "", 1));
  puts("guest is ready");
  for (;;) pause();
}
