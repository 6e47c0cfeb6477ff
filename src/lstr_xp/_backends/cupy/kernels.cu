// Fused kernels for a stack of vectors. kernels.py defines Real and COMPLEX, and shapes the grids.
//
// A team is the blockDim.x threads, a power of two, that work on one part of one task. A short task
// has one part, and then a block holds blockDim.y teams. A long task has a block for each part.
// The order of every sum depends on these shapes alone, so results repeat bit for bit.

typedef long long Index;
const int THREADS = 256;  // most in a block
const int TILE = 16;      // rows that a thread of `recombine` forms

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

const int REALS = 1 + COMPLEX;  // in an entry
__device__ Real& component(Entry& x, int c) { return reinterpret_cast<Real*>(&x)[c]; }

// An array with any strides, which are in bytes. An absent one has no data.
template <class T>
struct View {
  char* data;
  Index strides[3];
  __device__ T& operator()(Index i, Index j = 0, Index k = 0) const {
    return *reinterpret_cast<T*>(data + i * strides[0] + j * strides[1] + k * strides[2]);
  }
};

// The sum of x over the threads of a team whose places agree modulo `width`, in the first of them.
template <class T>
__device__ T fold(T x, unsigned width) {
  __shared__ T cells[THREADS];
  T* cell = cells + threadIdx.y * blockDim.x + threadIdx.x;
  __syncthreads();  // an earlier fold may still be reading
  for (unsigned half = blockDim.x / 2; half >= width; half /= 2) {
    if (half <= threadIdx.x && threadIdx.x < 2 * half) *cell = x;
    __syncthreads();
    if (threadIdx.x < half) x = x + cell[half];
  }
  return x;
}

struct Grid {
  Index tasks, parts;
  Index span;        // entries in a part
  double* partials;  // (sums, parts)
  unsigned* counts;  // of each sum's finished parts; zero between launches
};

// A team past the last task has no entries, but goes through the barriers.
struct Team {
  const Grid grid;
  Index task, part, start, stop;

  __device__ Team(Grid grid, Index n) : grid(grid) {
    // Tasks vary fastest, so that blocks which run together read the same part of a shared vector.
    unsigned across = gridDim.x / unsigned(grid.parts);
    task = Index(blockIdx.x % across) * blockDim.y + threadIdx.y;
    part = blockIdx.x / across;
    start = part * grid.span;
    stop = task < grid.tasks ? min(start + grid.span, n) : start;
  }

  // Add x over the whole task, as its sum number `which`. True in the one thread that then has it.
  __device__ bool total(double& x, int which = 0) const {
    x = fold(x, 1);
    if (grid.parts == 1) return threadIdx.x == 0 && task < grid.tasks;

    __shared__ bool is_last;
    Index sum = which * grid.tasks + task;
    volatile double* partials = grid.partials + sum * grid.parts;  // past the SM's own cache
    if (threadIdx.x == 0) {
      partials[part] = x;
      __threadfence();  // the partial sum is seen before the count is
      is_last = atomicAdd(grid.counts + sum, 1u) == grid.parts - 1;
      __threadfence();
      if (is_last) grid.counts[sum] = 0;
    }
    __syncthreads();
    if (!is_last) return false;

    double lost = x = 0;  // Kahan's sum, which must not turn an infinity into NaN
    for (Index i = threadIdx.x; i < grid.parts; i += blockDim.x) {
      double term = partials[i] - lost, next = x + term;
      lost = isfinite(next) ? next - x - term : 0;
      x = next;
    }
    x = fold(x, 1);
    return threadIdx.x == 0;
  }
};

// sum + Re x̄y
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
// The coefficients may lie outside the range of Real, so an entry is rounded only at the end.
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

// sharesⱼ ← −blockⱼᴴv / squaresⱼ, or its real part. A task is a row of an item.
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
// out. The team's threads lie `span` abreast, and those behind each other divide the block's rows.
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

struct __align__(16) Tile {
  Real of[TILE];
};

// out ← base + coefficientsᵀ block, where out may be the block's first rows. A thread forms TILE
// entries of a column, and none is written until the whole column has been read.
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
