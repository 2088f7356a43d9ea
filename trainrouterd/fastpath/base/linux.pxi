# The parts of the Linux API that Cython does not declare. The simulator includes this file too.

cdef extern from "<netinet/in.h>" nogil:
    enum:
        AF_INET6
        IPPROTO_IP
        IP_RECVFRAGSIZE
        SET_TOS "IP_TOS"
        IPV6_TCLASS
        IPPROTO_IPV6
        IPV6_PKTINFO

    struct in6_addr:
        uint8_t s6_addr[16]

    struct sockaddr_in6:
        uint16_t sin6_family
        uint16_t sin6_port
        in6_addr sin6_addr

    struct in6_pktinfo:
        in6_addr ipi6_addr
        unsigned int ipi6_ifindex

    bint IN6_IS_ADDR_V4MAPPED(const in6_addr* address)
    uint16_t htons(uint16_t value)
    uint16_t ntohs(uint16_t value)

cdef extern from "<netinet/udp.h>" nogil:
    enum:
        SOL_UDP
        UDP_SEGMENT
        UDP_GRO

cdef extern from "<sys/socket.h>" nogil:
    enum:
        SOL_SOCKET
        SCM_TIMESTAMPNS
        MSG_DONTWAIT
        MSG_NOSIGNAL
        MSG_PEEK

    struct msghdr:
        void* msg_name
        unsigned int msg_namelen
        iovec* msg_iov
        size_t msg_iovlen
        void* msg_control
        size_t msg_controllen

    struct mmsghdr:
        msghdr msg_hdr
        unsigned int msg_len

    struct cmsghdr:
        size_t cmsg_len
        int cmsg_level
        int cmsg_type

    cmsghdr* CMSG_FIRSTHDR(msghdr* message)
    cmsghdr* CMSG_NXTHDR(msghdr* message, cmsghdr* previous)
    uint8_t* CMSG_DATA(cmsghdr* control)
    size_t CMSG_LEN(size_t length)
    size_t CMSG_SPACE(size_t length)
    ssize_t recv(int fd, void* buffer, size_t length, int flags)
    ssize_t sendmsg(int fd, const msghdr* message, int flags)
    int recvmmsg(int fd, mmsghdr* messages, unsigned int count, int flags, timespec* timeout)

cdef extern from "<sys/ioctl.h>" nogil:
    int ioctl(int fd, unsigned long request, int* value)

cdef extern from "<linux/sockios.h>":
    enum:
        SIOCOUTQNSD

cdef extern from "<sys/timerfd.h>" nogil:
    enum:
        TFD_NONBLOCK
        TFD_CLOEXEC
        TFD_TIMER_ABSTIME

    int timerfd_create(int clock, int flags)
    int timerfd_settime(int fd, int flags, const itimerspec* new, itimerspec* old)

cdef extern from "<stdint.h>":
    const int64_t NEVER "INT64_MAX"

cdef extern from "<sys/random.h>" nogil:
    ssize_t getrandom(void* buffer, size_t length, unsigned int flags)

cdef extern from "<linux/virtio_net.h>" nogil:
    enum:
        VIRTIO_NET_HDR_F_NEEDS_CSUM
        VIRTIO_NET_HDR_GSO_NONE
        VIRTIO_NET_HDR_GSO_TCPV4

    struct virtio_net_hdr:
        uint8_t flags
        uint8_t gso_type
        uint16_t hdr_len
        uint16_t gso_size
        uint16_t csum_start
        uint16_t csum_offset

cdef enum:
    VIRTIO_GSO_UDP_L4 = 5  # Linux 6.2; older headers lack the name
    MAX_SEGMENTS = 64  # the most that every kernel takes in one offloaded send
    NS_PER_S = 1000000000


# A change to it needs a new number in the capsule's name, in kernel.pxi and in the simulator.
cdef struct Kernel:
    int (*clock_gettime)(clockid_t, timespec*) noexcept nogil
    ssize_t (*getrandom)(void*, size_t, unsigned int) noexcept nogil
    int (*timerfd_create)(int, int) noexcept nogil
    int (*timerfd_settime)(int, int, const itimerspec*, itimerspec*) noexcept nogil
    ssize_t (*readv)(int, const iovec*, int) noexcept nogil
    ssize_t (*writev)(int, const iovec*, int) noexcept nogil
    ssize_t (*recv)(int, void*, size_t, int) noexcept nogil
    int (*recvmmsg)(int, mmsghdr*, unsigned int, int, timespec*) noexcept nogil
    ssize_t (*sendmsg)(int, const msghdr*, int) noexcept nogil


cdef inline int64_t to_ns(const timespec* time) noexcept nogil:
    return <int64_t>time.tv_sec * NS_PER_S + time.tv_nsec


cdef inline void add_control(
    msghdr* message, int level, int kind, const void* data, size_t size
) noexcept nogil:
    cdef cmsghdr* control = <cmsghdr*>(<uint8_t*>message.msg_control + message.msg_controllen)
    control.cmsg_len = CMSG_LEN(size)
    control.cmsg_level = level
    control.cmsg_type = kind
    memcpy(CMSG_DATA(control), data, size)
    message.msg_controllen += CMSG_SPACE(size)


cdef void* allocate(size_t count, size_t size) except NULL:
    """Zeroed memory, which takes up no RAM until it is used."""
    cdef void* memory = calloc(count or 1, size)
    if memory == NULL:
        raise MemoryError
    return memory


# Packets lie in large buffers, where AddressSanitizer would miss a read past their end. In a build
# with it, these two mark what lies beyond. In any other, they are nothing.
cdef extern from * nogil:
    """
    #ifdef __SANITIZE_ADDRESS__
    #include <sanitizer/asan_interface.h>
    #else
    #define ASAN_POISON_MEMORY_REGION(start, size)
    #define ASAN_UNPOISON_MEMORY_REGION(start, size)
    #endif
    """
    void forbid "ASAN_POISON_MEMORY_REGION" (const uint8_t* start, size_t size)
    void permit "ASAN_UNPOISON_MEMORY_REGION" (const uint8_t* start, size_t size)
