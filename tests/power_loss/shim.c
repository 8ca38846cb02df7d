/* Preloaded into a process, logs every change that it makes under POWER_LOSS_ROOT.
 *
 * One lock covers each call and its entry, so the log's order is the true one. An entry is a
 * `struct entry` and then its bytes: the data written, or one or two paths ended by NUL.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

struct entry {
    uint64_t kind, inode, offset, length;
};

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static const char *root;
static int log_file;

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

/* Returns the call's result. If it is `watched` and succeeds, `logging` runs too. */
#define FORWARD(watched, call, logging) \
    if (!(watched))                     \
        return call;                    \
    pthread_mutex_lock(&lock);          \
    __typeof__(call) result = call;     \
    int error = errno;                  \
    if (result >= 0) {                  \
        logging;                        \
    }                                   \
    pthread_mutex_unlock(&lock);        \
    errno = error;                      \
    return result

__attribute__((constructor)) static void start(void) {
    log_file = REAL(open)(getenv("POWER_LOSS_LOG"), O_WRONLY | O_CREAT | O_APPEND, 0600);
    root = getenv("POWER_LOSS_ROOT");
}

static int is_watched(const char *path) { return root && !strncmp(path, root, strlen(root)); }

static int is_watched_file(int file) {
    char link[32], path[PATH_MAX] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    return readlink(link, path, sizeof path - 1) > 0 && is_watched(path);
}

static void put(const void *bytes, size_t length) {
    if (syscall(SYS_write, log_file, bytes, length) != (long)length)
        abort();
}

static void put_head(char kind, int file, uint64_t offset, uint64_t length) {
    struct stat status = {0};
    fstat(file, &status);
    put(&(struct entry){kind, status.st_ino, offset, length}, sizeof(struct entry));
}

static void put_paths(char kind, int file, const char *first, const char *second) {
    put_head(kind, file, 0, strlen(first) + strlen(second) + 2);
    put(first, strlen(first) + 1);
    put(second, strlen(second) + 1);
}

static void put_write(int file, uint64_t offset, const struct iovec *pieces, size_t length) {
    put_head('w', file, offset, length);
    for (; length; pieces++) {
        size_t part = pieces->iov_len < length ? pieces->iov_len : length;
        put(pieces->iov_base, part);
        length -= part;
    }
}

static void put_open(int file, const char *path, int flags) {
    put_paths('o', file, path, "");
    if (flags & O_TRUNC)
        put_head('t', file, 0, 0);
}

int open64(const char *path, int flags, ...) {
    va_list rest;
    va_start(rest, flags);
    int mode = va_arg(rest, int);
    va_end(rest);
    FORWARD(is_watched(path), REAL(open64)(path, flags, mode), put_open(result, path, flags));
}

ssize_t writev(int file, const struct iovec *pieces, int count) {
    FORWARD(is_watched_file(file), REAL(writev)(file, pieces, count),
            put_write(file, lseek(file, 0, SEEK_CUR) - result, pieces, result));
}

ssize_t write(int file, const void *bytes, size_t length) {
    return writev(file, &(struct iovec){(void *)bytes, length}, 1);
}

ssize_t pwrite64(int file, const void *bytes, size_t length, off64_t offset) {
    struct iovec piece = {(void *)bytes, length};
    FORWARD(is_watched_file(file), REAL(pwrite64)(file, bytes, length, offset),
            put_write(file, offset, &piece, result));
}

int ftruncate64(int file, off64_t size) {
    FORWARD(is_watched_file(file), REAL(ftruncate64)(file, size), put_head('t', file, size, 0));
}

int fsync(int file) {
    FORWARD(is_watched_file(file), REAL(fsync)(file), put_head('s', file, 0, 0));
}

int fdatasync(int file) {
    FORWARD(is_watched_file(file), REAL(fdatasync)(file), put_head('s', file, 0, 0));
}

int mkdir(const char *path, mode_t mode) {
    FORWARD(is_watched(path), REAL(mkdir)(path, mode), put_paths('m', -1, path, ""));
}

int unlink(const char *path) {
    FORWARD(is_watched(path), REAL(unlink)(path), put_paths('u', -1, path, ""));
}

int rename(const char *from, const char *to) {
    FORWARD(is_watched(to), REAL(rename)(from, to), put_paths('r', -1, from, to));
}

/* For the process itself, to say what it has been promised. */
void power_loss_note(const char *text) {
    pthread_mutex_lock(&lock);
    put_paths('n', -1, text, "");
    pthread_mutex_unlock(&lock);
}
