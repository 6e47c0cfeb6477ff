// Fused vector kernels for a batch of items. kernels.py defines Real and COMPLEX, and chooses the
// launch geometry. An Entry is a real or complex entry of a vector.
//
// A task is the work on one row of n entries, and a long task is cut into parts. A team is the
// blockDim.x threads, a power of two, that work on one part of one task. A short task has one part,
// and then a thread block holds blockDim.y teams. A long task has a thread block for each part.
// The order of every sum depends on this geometry alone, so results repeat bit for bit.
//
// The argument `block` is a block of basis vectors, stored as rows. It is not a thread block.

typedef long long Index;
const int THREADS = 256;  // The most threads in a thread block.
const int TILE = 16;      // The rows of the result that one thread of `recombine` forms.

#if COMPLEX
struct __align__(2 * sizeof(Real)) Entry {
  Real re, im;
};
__device__ Entry operator+(Entry x, Entry y) { return {x.re + y.re, x.im + y.im}; }
__device__ Entry operator*(Real a, Entry x) { return {a * x.re, a * x.im}; }
__device__ Entry operator*(Entry x, Entry y) {
  return {x.re * y.re - x.im * y.im, x.re * y.im + x.im * y.re};
}
__device__ Entry conjugate(Entry x) { return {x.re, -x.im}; }
#else
typedef Real Entry;
__device__ Entry conjugate(Entry x) { return x; }
#endif

const int REALS = 1 + COMPLEX;  // The real numbers in an entry.
__device__ Real& component(Entry& x, int c) { return reinterpret_cast<Real*>(&x)[c]; }

// An array with any strides, which are in bytes. For an omitted argument, `data` is null.
template <class T>
struct View {
  char* data;
  Index strides[3];
  __device__ T& operator()(Index i, Index j = 0, Index k = 0) const {
    return *reinterpret_cast<T*>(data + i * strides[0] + j * strides[1] + k * strides[2]);
  }
};

// A tree reduction within a team. Thread t < width receives the sum of x over the threads whose
// index equals t modulo `width`. Every thread of the thread block must make the call.
template <class T>
__device__ T fold(T x, unsigned width) {
  __shared__ T cells[THREADS];
  T* cell = cells + threadIdx.y * blockDim.x + threadIdx.x;
  __syncthreads();  // An earlier call may still be reading the cells.
  for (unsigned half = blockDim.x / 2; half >= width; half /= 2) {
    if (half <= threadIdx.x && threadIdx.x < 2 * half) *cell = x;
    __syncthreads();
    if (threadIdx.x < half) x = x + cell[half];
  }
  return x;
}

// How a launch is divided into tasks and parts, and the workspace for sums across the parts.
struct Grid {
  Index tasks, parts;
  Index span;        // The entries in a part.
  double* partials;  // The partial sums, with the shape (sums, parts).
  unsigned* counts;  // The finished parts of each sum. The counts are zero between launches.
};

// The task and part of the calling thread's team, which takes the entries from `start` to `stop`.
// A team past the last task has no entries, but it must still reach every barrier.
struct Team {
  const Grid grid;
  Index task, part, start, stop;

  __device__ Team(Grid grid, Index n) : grid(grid) {
    // Tasks vary fastest, so that concurrent thread blocks read the same part of a shared vector.
    unsigned across = gridDim.x / unsigned(grid.parts);
    task = Index(blockIdx.x % across) * blockDim.y + threadIdx.y;
    part = blockIdx.x / across;
    start = part * grid.span;
    stop = task < grid.tasks ? min(start + grid.span, n) : start;
  }

  // Sum x over all the threads of the task. `which` numbers the sums of a task that has several.
  // The result is true in exactly one thread of the task, and the x of that thread holds the sum.
  // The team that finishes last adds up the partial sums, in a fixed order.
  __device__ bool total(double& x, int which = 0) const {
    x = fold(x, 1);
    if (grid.parts == 1) return threadIdx.x == 0 && task < grid.tasks;

    __shared__ bool is_last;
    Index sum = which * grid.tasks + task;
    // `volatile` bypasses the multiprocessor's own cache, which other thread blocks do not update.
    volatile double* partials = grid.partials + sum * grid.parts;
    if (threadIdx.x == 0) {
      partials[part] = x;
      __threadfence();  // Other thread blocks must see the partial sum before the new count.
      is_last = atomicAdd(grid.counts + sum, 1u) == grid.parts - 1;
      __threadfence();
      if (is_last) grid.counts[sum] = 0;
    }
    __syncthreads();
    if (!is_last) return false;

    double lost = x = 0;  // Kahan's summation, guarded so that an infinity does not become NaN.
    for (Index i = threadIdx.x; i < grid.parts; i += blockDim.x) {
      double term = partials[i] - lost, next = x + term;
      lost = isfinite(next) ? next - x - term : 0;
      x = next;
    }
    x = fold(x, 1);
    return threadIdx.x == 0;
  }
};

// Returns sum + Re x̄y, computed in double precision.
__device__ double add_product(double sum, Entry x, Entry y) {
  for (int c = 0; c < REALS; c++) sum = fma(double(component(x, c)), double(component(y, c)), sum);
  return sum;
}

// result ← Re xᴴy. A task is an item.
extern "C" __global__ void dot(Grid grid, Index n, View<Entry> x, View<Entry> y,
                               View<Real> result) {
  const Team team(grid, n);
  double sum = 0;
#pragma unroll 4
  for (Index i = team.start + threadIdx.x; i < team.stop; i += blockDim.x)
    sum = add_product(sum, x(team.task, i), y(team.task, i));
  if (team.total(sum)) result(team.task) = sum;
}

// out ← gain ((a / over) p + (b · times) y), and square ← ‖out‖². A task is an item.
// The coefficients may lie outside the range of Real, so an entry is computed in double precision
// and rounded only at the end. `over`, `times` and `square` may be omitted.
extern "C" __global__ void update(Grid grid, Index n, double gain, double a, View<Real> over,
                                  View<Entry> p, double b, View<Real> times, View<Entry> y,
                                  View<Entry> out, View<Real> square) {
  const Team team(grid, n);
  if (over.data && team.task < grid.tasks) a /= over(team.task);
  if (times.data && team.task < grid.tasks) b *= times(team.task);
  double sum = 0;
  for (Index i = team.start + threadIdx.x; i < team.stop; i += blockDim.x) {
    Entry first = p(team.task, i), second = y(team.task, i), entry;
    for (int c = 0; c < REALS; c++)
      component(entry, c) = gain * (a * component(first, c) + b * component(second, c));
    out(team.task, i) = entry;
    sum = add_product(sum, entry, entry);
  }
  if (square.data && team.total(sum)) square(team.task) = sum;
}

// The Gram-Schmidt coefficients: sharesⱼ ← −blockⱼᴴv / squaresⱼ, or the real part of that if `real`
// is set. A task is one basis vector of one item.
extern "C" __global__ void overlaps(Grid grid, Index n, Index rows, View<Entry> block,
                                    View<Real> squares, View<Entry> v, Index real,
                                    View<Entry> shares) {
  const Team team(grid, n);
  Index item = team.task / rows, j = team.task % rows;
  Entry overlap = {};
#pragma unroll 4
  for (Index i = team.start + threadIdx.x; i < team.stop; i += blockDim.x)
    overlap = overlap + conjugate(block(item, j, i)) * v(item, i);
  for (int c = 0; c < REALS; c++) {
    double sum = c && real ? 0 : component(overlap, c);
    if (team.total(sum, c)) component(shares(item, 0, j), c) = -sum / squares(item, j);
  }
}

// out ← base + shares · block, and square ← ‖out‖². A task is one of an item's `height` rows of
// out. A team forms `span` adjacent entries of that row. The blockDim.x / span threads that share
// an entry divide the rows of `block` among themselves. `base` and `square` may be omitted.
extern "C" __global__ void expand(Grid grid, Index n, Index rows, Index height, View<Entry> shares,
                                  View<Entry> block, View<Entry> base, View<Entry> out,
                                  View<Real> square) {
  const Team team(grid, n);
  const unsigned width = grid.span;
  Index item = team.task / height, r = team.task % height, i = team.start + threadIdx.x % width;
  Entry entry = {};
  if (i < team.stop) {
#pragma unroll 8
    for (Index j = threadIdx.x / width; j < rows; j += blockDim.x / width)
      entry = entry + shares(item, r, j) * block(item, j, i);
  }
  entry = fold(entry, width);
  double sum = 0;
  if (i < team.stop && threadIdx.x < width) {
    if (base.data) entry = base(item, r, i) + entry;
    out(item, r, i) = entry;
    sum = add_product(sum, entry, entry);
  }
  if (square.data && team.total(sum)) square(item) = sum;
}

// The coefficients of one basis vector in TILE consecutive rows of the result of `recombine`.
struct __align__(16) Tile {
  Real of[TILE];
};

// out ← base + coefficientsᵀ block. A thread forms TILE entries of one column. No entry is written
// until the whole column has been read, so out may be the first rows of `block`. `base` may be
// omitted.
extern "C" __global__ void recombine(Index n, Index rows, Index rank, View<Tile> coefficients,
                                     View<Entry> block, View<Entry> base, View<Entry> out) {
  Index i = Index(blockIdx.x) * blockDim.x + threadIdx.x, first = threadIdx.y * TILE;
  Entry entries[TILE] = {};
  for (Index j = 0; j < rows && i < n; j++) {
    const Tile tile = coefficients(j, first);
    const Entry entry = block(j, i);
#pragma unroll
    for (int r = 0; r < TILE; r++) entries[r] = entries[r] + tile.of[r] * entry;
  }
  __syncthreads();
#pragma unroll
  for (int r = 0; r < TILE; r++)
    if (first + r < rank && i < n)
      out(first + r, i) = base.data ? base(first + r, i) + entries[r] : entries[r];
}
