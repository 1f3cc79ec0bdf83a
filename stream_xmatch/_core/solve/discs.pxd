from libc.stdint cimport int64_t


cdef inline int64_t root(int64_t[::1] parent, int64_t node) noexcept nogil:
    """The node that names a group in a union-find forest."""
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


cdef inline void unite(int64_t[::1] parent, int64_t kept, int64_t other) noexcept nogil:
    parent[root(parent, other)] = root(parent, kept)


cdef inline void flatten(int64_t[::1] parent) noexcept nogil:
    cdef Py_ssize_t node
    for node in range(len(parent)):
        parent[node] = root(parent, node)
