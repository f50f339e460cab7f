// The part of Ceph's C interface that we use. It is declared here and looked up at run time, so that building needs no
// header and loading needs no library. Clusters, pools, images, options and completions are opaque pointers.
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <sys/types.h>
#include <sys/uio.h>

typedef struct {
  uint64_t size, object_size, object_count;
  int order;
  char object_prefix[24];
  int64_t parent_pool;
  char parent_name[96];
} RbdInfo;

typedef struct {
  char *address;
  int64_t id;
  uint64_t cookie;
} RbdWatcher;

typedef struct {
  char *name, *value;
  int origin;
} RbdSetting;

typedef struct {
  uint64_t id, size;
  const char *name;
} RbdSnapshot;

#define LIBRBD_FUNCTIONS(F)                                                                                            \
  F(int, rados_create2, void **cluster, const char *cluster_name, const char *user, uint64_t flags)                    \
  F(int, rados_conf_read_file, void *cluster, const char *path)                                                        \
  F(int, rados_conf_set, void *cluster, const char *name, const char *value)                                           \
  F(int, rados_conf_get, void *cluster, const char *name, char *value, size_t capacity)                                \
  F(int, rados_connect, void *cluster)                                                                                 \
  F(void, rados_shutdown, void *cluster)                                                                               \
  F(int, rados_ioctx_create, void *cluster, const char *name, void **pool)                                             \
  F(void, rados_ioctx_set_namespace, void *pool, const char *name)                                                     \
  F(void, rados_ioctx_destroy, void *pool)                                                                             \
  F(void, rbd_image_options_create, void **options)                                                                    \
  F(int, rbd_image_options_set_uint64, void *options, int which, uint64_t value)                                       \
  F(void, rbd_image_options_destroy, void *options)                                                                    \
  F(int, rbd_create4, void *pool, const char *name, uint64_t size, void *options)                                      \
  F(int, rbd_remove, void *pool, const char *name)                                                                     \
  F(int, rbd_rename, void *pool, const char *from, const char *to)                                                     \
  F(int, rbd_open, void *pool, const char *name, void **image, const char *snapshot)                                   \
  F(int, rbd_open_read_only, void *pool, const char *name, void **image, const char *snapshot)                         \
  F(int, rbd_close, void *image)                                                                                       \
  F(int, rbd_update_watch, void *image, uint64_t *watch, void (*on_update)(void *), void *data)                        \
  F(int, rbd_update_unwatch, void *image, uint64_t watch)                                                              \
  F(int, rbd_stat, void *image, RbdInfo *info, size_t info_size)                                                       \
  F(int, rbd_get_id, void *image, char *id, size_t capacity)                                                           \
  F(int, rbd_snap_get_id, void *image, const char *name, uint64_t *id)                                                 \
  F(int, rbd_get_features, void *image, uint64_t *features)                                                            \
  F(int, rbd_get_stripe_count, void *image, uint64_t *count)                                                           \
  F(int, rbd_get_overlap, void *image, uint64_t *overlap)                                                              \
  F(int, rbd_config_image_list, void *image, RbdSetting *settings, int *count)                                         \
  F(void, rbd_config_image_list_cleanup, RbdSetting *settings, int count)                                              \
  F(int, rbd_metadata_get, void *image, const char *key, char *value, size_t *capacity)                                \
  F(int, rbd_metadata_set, void *image, const char *key, const char *value)                                            \
  F(int, rbd_metadata_remove, void *image, const char *key)                                                            \
  F(int, rbd_lock_acquire, void *image, int mode)                                                                      \
  F(int, rbd_lock_break, void *image, int mode, const char *owner)                                                     \
  F(int, rbd_lock_get_owners, void *image, int *mode, char **owners, size_t *count)                                    \
  F(void, rbd_lock_get_owners_cleanup, char **owners, size_t count)                                                    \
  F(int, rbd_watchers_list, void *image, RbdWatcher *watchers, size_t *count)                                          \
  F(void, rbd_watchers_list_cleanup, RbdWatcher *watchers, size_t count)                                               \
  F(int, rbd_resize, void *image, uint64_t size)                                                                       \
  F(int, rbd_snap_create, void *image, const char *name)                                                               \
  F(int, rbd_snap_list, void *image, RbdSnapshot *snapshots, int *count)                                               \
  F(int, rbd_diff_iterate2, void *image, const char *since, uint64_t offset, uint64_t length, uint8_t with_parent,     \
    uint8_t whole_objects, int (*on_extent)(uint64_t, size_t, int, void *), void *data)                                \
  F(int, rbd_aio_create_completion, void *data, void (*on_done)(void *completion, void *data), void **completion)      \
  F(ssize_t, rbd_aio_get_return_value, void *completion)                                                               \
  F(void, rbd_aio_release, void *completion)                                                                           \
  F(int, rbd_aio_readv, void *image, const struct iovec *vectors, int count, uint64_t offset, void *completion)        \
  F(int, rbd_aio_writev, void *image, const struct iovec *vectors, int count, uint64_t offset, void *completion)       \
  F(int, rbd_aio_flush, void *image, void *completion)                                                                 \
  F(int, rbd_aio_discard, void *image, uint64_t offset, uint64_t length, void *completion)                             \
  F(int, rbd_aio_write_zeroes, void *image, uint64_t offset, size_t length, void *completion, int flags, int op_flags)

typedef struct {
#define DECLARE(result, name, ...) result (*name)(__VA_ARGS__);
  LIBRBD_FUNCTIONS(DECLARE)
#undef DECLARE
} Librbd;

extern Librbd librbd;

// What one client has open. Each pointer is NULL until then.
typedef struct {
  void *cluster, *pool, *image;
  uint64_t update_watch;
  bool is_watching;
  // librbd calls this with the client, on a thread of its own, when the image's header has changed.
  void (*on_update)(void *client);
} RbdClient;

#define MAX_RBD_TEXT 4096

typedef struct {
  char texts[2][MAX_RBD_TEXT + 1];
  uint64_t numbers[3];
} RbdArguments;

// A call that may wait for the cluster. It returns a negative errno if it fails, and prints its answer, if it has one.
typedef int RbdCall(RbdClient *client, const RbdArguments *arguments, FILE *answer);

// NULL if there is no call of that name.
RbdCall *find_rbd_call(const char *name);
// Closes whatever is open.
void disconnect_rbd(RbdClient *client);
