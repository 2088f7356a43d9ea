# What a TCP receiver has got, and the blocks that tell of it (RFC 2018 and 2883). Places are bytes.

cdef enum:
    MAX_BLOCKS = 3


cdef struct Block:
    int64_t start, end


@cython.final
cdef class Reassembly:
    cdef int64_t next
    cdef list starts, ends  # of what has come beyond a gap
    cdef int64_t recent[MAX_BLOCKS]
    cdef Block repeated

    def __cinit__(self):
        self.starts, self.ends = [], []

    cdef bint add(self, int64_t start, int64_t end) except -1:
        """Whether it came in order, with nothing missing."""
        cdef Py_ssize_t first, last
        if start == self.next and not self.starts:
            self.next = end
            return True
        first, last = bisect_left(self.ends, start), bisect_right(self.starts, end)
        if end <= self.next or (
            first < last and self.starts[first] <= start and end <= self.ends[first]
        ):
            self.repeated = Block(start, end)
            return False
        if first < last:
            start, end = min(start, self.starts[first]), max(end, self.ends[last - 1])
        if start <= self.next:
            self.next = end
            del self.starts[:last], self.ends[:last]
            return False
        self.starts[first:last], self.ends[first:last] = [start], [end]
        if not start <= self.recent[0] < end:
            self.recent[2], self.recent[1] = self.recent[1], self.recent[0]
        self.recent[0] = start
        return False

    cdef int blocks(self, Block* blocks) except -1:
        cdef int count = 0, index
        cdef Py_ssize_t found
        if self.repeated.end:
            blocks[0], count, self.repeated = self.repeated, 1, Block(0, 0)
        for index in range(MAX_BLOCKS - count if self.starts else 0):
            found = bisect_right(self.starts, self.recent[index]) - 1
            if found >= 0 and not (index and blocks[count - 1].start == self.starts[found]):
                blocks[count] = Block(self.starts[found], self.ends[found])
                count += 1
        return count
