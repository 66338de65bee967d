/* A doorbell's socket: its address, and ringing it. doorbell.py does the listening. */
#include "core.h"

#include <fcntl.h>
#include <sys/socket.h>
#include <sys/un.h>

typedef struct {
    struct sockaddr_un socket;
    socklen_t size;
} Address;

/* The number comes from the page. Whatever it is, it can only name one of our sockets. */
static Address address_of(uint64_t number) {
    static const char on_disk[] = "/tmp/namedmutex-bell-", abstract[] = "\0namedmutex-bell-";
    Address address = {.socket.sun_family = AF_UNIX};
    size_t length = (number & ON_DISK ? sizeof on_disk : sizeof abstract) - 1;
    char *path = memcpy(address.socket.sun_path, number & ON_DISK ? on_disk : abstract, length);
    for (int shift = 60; shift >= 0; shift -= 4)
        path[length++] = "0123456789abcdef"[number >> shift & 15];
    address.size = offsetof(struct sockaddr_un, sun_path) + length;
    return address;
}

static File *open_socket(void) {
#ifdef SOCK_CLOEXEC
    int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
#else
    int fd = socket(AF_UNIX, SOCK_DGRAM, 0);
    if (fd >= 0) {
        fcntl(fd, F_SETFD, FD_CLOEXEC);
        fcntl(fd, F_SETFL, O_NONBLOCK);
    }
#endif
    return file_new(fd, "");
}

void bell_remove(uint64_t number) {
    Address address = address_of(number);
    if (number & ON_DISK) unlink(address.socket.sun_path);
}

/* A ring is a hint, so no failure is reported. */
void bell_ring(uint64_t number, uint64_t key) {
    static File *sender;
    if (!sender || !file_is_intact(sender)) Py_XSETREF(sender, open_socket());
    if (!sender) {
        PyErr_Clear();
        return;
    }
    Address to = address_of(number);
    if (sendto(sender->fd, &key, sizeof key, 0, (struct sockaddr *)&to.socket, to.size) >= 0) return;
    if (errno == ECONNREFUSED)
        bell_remove(number);
    else if (errno == EAGAIN) /* rings that stopped waiters never read count against the sender */
        Py_CLEAR(sender);
}

static PyObject *ring(UNUSED PyObject *module, PyObject *args) {
    unsigned long long number, key = 0;
    if (!PyArg_ParseTuple(args, "K|K", &number, &key)) return NULL;
    bell_ring(number, key);
    Py_RETURN_NONE;
}

static PyObject *remove_bell(UNUSED PyObject *module, PyObject *args) {
    unsigned long long number;
    if (!PyArg_ParseTuple(args, "K", &number)) return NULL;
    bell_remove(number);
    Py_RETURN_NONE;
}

static PyObject *open_bell(UNUSED PyObject *module, PyObject *args) {
    unsigned long long number;
    if (!PyArg_ParseTuple(args, "K", &number)) return NULL;
    Address address = address_of(number);
    File *file = open_socket();
    if (file && number && bind(file->fd, (struct sockaddr *)&address.socket, address.size) < 0) {
        PyErr_SetFromErrno(PyExc_OSError);
        Py_CLEAR(file);
    }
    return (PyObject *)file;
}

static PyObject *bell_address(UNUSED PyObject *module, PyObject *args) {
    unsigned long long number;
    if (!PyArg_ParseTuple(args, "K", &number)) return NULL;
    Address address = address_of(number);
    return PyBytes_FromStringAndSize(address.socket.sun_path,
                                     address.size - offsetof(struct sockaddr_un, sun_path));
}

PyMethodDef bell_functions[] = {
    METHOD("ring", ring, METH_VARARGS),
    METHOD("open_bell", open_bell, METH_VARARGS),
    METHOD("remove_bell", remove_bell, METH_VARARGS),
    METHOD("bell_address", bell_address, METH_VARARGS),
    {0},
};
