// The routines of the neighbour index. Their twins are in _backend/hashing.py and cells.py.

#include "distances.hpp"
#include "multiprobe.hpp"

#include "frame.hpp"
#include "codes.hpp"
#include "centroids.hpp"
#include "ranking.hpp"
#include "cells.hpp"

template <class T>
constexpr SearchKernels<T> kSearchKernels = {
    centre_rows<T>, find_slots, probe_buckets, rotate_rows<T>, assign_clusters, search_cells<T>};
