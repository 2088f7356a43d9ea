# The simulated clock, and what waits on it. Events of one time fire in the order they were set.

cdef enum:
    NS_PER_MS = 1000000


cdef struct Entry:
    int64_t time_ns
    uint64_t serial
    PyObject* event


cdef inline bint is_before(const Entry* one, const Entry* other) noexcept:
    return one.time_ns < other.time_ns or one.time_ns == other.time_ns and one.serial < other.serial


@cython.final
cdef class Clock:
    cdef readonly int64_t now_ns
    cdef Entry* heap
    cdef size_t count, room
    cdef uint64_t serials
    cdef object failure  # raised where the fast path had called us, and could not take it

    def __dealloc__(self):
        self.clear()
        PyMem_Free(self.heap)

    @property
    def now(self):
        return self.seconds()

    @property
    def waiting(self):
        return self.count

    cdef inline double seconds(self) noexcept:
        return self.now_ns / <double>NS_PER_S

    def clear(self):
        """Call it at the end. The garbage collector cannot see what the clock holds."""
        while self.count:
            self.count -= 1
            Py_DECREF(<object>self.heap[self.count].event)

    def call_at(self, double time, callback):
        cdef Call call = Call(self, callback)
        call.set(nanoseconds(time))
        return call

    def run_until(self, double time):
        cdef int64_t end_ns = max(self.now_ns, nanoseconds(time))
        cdef Event event
        while self.count and self.heap[0].time_ns <= end_ns:
            self.now_ns, event = self.heap[0].time_ns, self.pop()
            if event.queued_ns != self.now_ns:
                continue
            event.queued_ns = NEVER
            if event.due_ns > self.now_ns:
                event.set(event.due_ns)
                continue
            event.due_ns = NEVER
            event.fire()
            if self.failure is not None:
                raise self.failure
        self.now_ns = end_ns

    cdef push(self, int64_t time_ns, Event event):
        cdef Entry entry = Entry(time_ns, self.serials, <PyObject*>event)
        cdef size_t at = self.count
        if self.count == self.room:
            self.room = 2 * self.room + 64
            self.heap = <Entry*>resized(self.heap, self.room * sizeof(Entry))
        Py_INCREF(event)
        self.count, self.serials = self.count + 1, self.serials + 1
        while at and is_before(&entry, &self.heap[(at - 1) // 2]):
            self.heap[at] = self.heap[(at - 1) // 2]
            at = (at - 1) // 2
        self.heap[at] = entry

    cdef Event pop(self):
        cdef Event event = <Event>self.heap[0].event
        cdef size_t at = 0, child = 1
        Py_DECREF(event)
        self.count -= 1
        while child < self.count:
            child += child + 1 < self.count and is_before(&self.heap[child + 1], &self.heap[child])
            if not is_before(&self.heap[child], &self.heap[self.count]):
                break
            self.heap[at] = self.heap[child]
            at, child = child, 2 * child + 1
        self.heap[at] = self.heap[self.count]
        return event


cdef class Event:
    """Putting it off costs nothing: it stays in the heap, and is set again when it comes up."""

    cdef Clock clock
    cdef int64_t due_ns, queued_ns

    def __cinit__(self):
        self.due_ns = self.queued_ns = NEVER

    cdef inline set(self, int64_t time_ns):
        self.due_ns = max(time_ns, self.clock.now_ns)
        if self.due_ns < self.queued_ns:
            self.queued_ns = self.due_ns
            self.clock.push(self.due_ns, self)

    cdef inline set_by(self, int64_t time_ns):
        if time_ns < self.due_ns:
            self.set(time_ns)

    def cancel(self):
        self.due_ns = NEVER

    cdef fire(self):
        pass


@cython.final
cdef class Call(Event):
    cdef object callback

    def __init__(self, Clock clock not None, callback):
        self.clock, self.callback = clock, callback

    cdef fire(self):
        self.callback()


cdef inline int64_t nanoseconds(double seconds) noexcept:
    return <int64_t>ceil(seconds * NS_PER_S - 0.01) if seconds < 1e9 else NEVER


cdef void* resized(void* memory, size_t size) except NULL:
    memory = PyMem_Realloc(memory, size)
    if memory == NULL:
        raise MemoryError
    return memory
