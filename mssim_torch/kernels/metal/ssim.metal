// The fused pass on Apple's GPUs. For an image it computes what `ssim/formula.py` does:
//
//     for each task, on one threadgroup, which has a thread for each column:
//         find the centres
//         for each row, from the top:
//             read x and y, and form u and d
//             add u, d, u^2 and d^2 into the column's sums of the open windows   (the blur down)
//             share the sums that are complete, and blur them across             -> the moments
//             score the window that starts in this column                        -> its coefficients
//             share those, blur them back across, and add them into open sums too
//             combine the sums that are complete with u and d                    -> both gradients
//         add up the threads' sums in a tree, and write the task's
//     for each plane, in a second launch: add up its tasks' sums in the same way
//
// Reading row t completes the windows that start at row t - reach, and with them the gradient of
// that row. Who owns what, for 11 taps and a gradient:
//
//     a plane                            one task's strip of 128 columns
//     +---------+---------+--
//     | strip 0 | strip 1 | chunk 0      thread 0  9 10                     117 118   127
//     +---------+---------+--                  +------+--------------------------+------+
//     |         | a task  | chunk 1            | halo |  owned: summed, written  | read |
//     +---------+---------+--                  +------+--------------------------+------+
//
// A task also starts ten rows above its chunk, for the windows that cover its first rows.
// `ssim.py` defines the names in capitals that this file does not.

#include <metal_stdlib>
using namespace metal;

constant float DOWN[] = {TAPS_DOWN};
constant float ACROSS[] = {TAPS_ACROSS};
constant constexpr bool HAS_GRADIENT = WANTS_X || WANTS_Y;
constant constexpr float LARGEST = 3.4e38f;

// The launcher's two lists, which it fills in the order of these fields.
struct Strides { long image, channel, row, column; };  // 0 where a tensor broadcasts
// A `Border`, with -1 for zeros, and the windows that are `Kept`.
struct Axis { long length, margin, before, after, step, first, stride; };
struct Layout {
  long channels, strips, chunks;
  long strip_columns, chunk_rows;  // that a task owns
  Axis rows, columns;
  Strides x, y, weight, mask, ranges;
};
struct Numbers { float c1, c2, luminance, scale, l1_scale, data_range, harmless_span; };

// A thread's column of one plane.
struct Column {
  device const X_TYPE* x;
  device const Y_TYPE* y;
  device const uchar* mask;
  bool exists;  // false in a margin of zeros, and beyond the margins
};

struct Pixel {
  float x, y;
  bool exists;
  bool is_kept;  // by the mask, which keeps the zeros of a padding
};

// u = gain * ((x - centre_x) + (y - centre_y)), and d = gain * (x - y - centre_difference).
struct Frame { float centre_x, centre_y, centre_difference, gain; };
struct Centred { float u, d; };

struct Scored {
  float loss;  // 1 - SSIM
  float4 coefficients;  // the slopes along u and d, and the bases for x and for y
};

// The pixel that a padded position shows, or -1.
inline int source(constant Axis& axis, int position) {
  const int pixel = position - int(axis.margin);
  const int beyond = pixel - int(axis.length);
  if (position < 0 || beyond >= int(axis.margin)) return -1;
  if (pixel < 0) return int(axis.before) + int(axis.step) * position;
  return beyond < 0 ? pixel : int(axis.after) + int(axis.step) * beyond;
}

inline bool is_in_image(constant Axis& axis, int position) {
  return position >= int(axis.margin) && position < int(axis.margin + axis.length);
}

inline bool is_on_stride(constant Axis& axis, int window) {
  return !HAS_STRIDES || window % int(axis.stride) == int(axis.first);
}

inline int padded_length(constant Axis& axis) { return int(axis.length + 2 * axis.margin); }

// How many positions at either end have no gradient, since they are zeros.
inline int cropped(constant Axis& axis) { return axis.before < 0 ? int(axis.margin) : 0; }

inline long start_of(constant Strides& strides, long image, long channel, int column) {
  return image * strides.image + channel * strides.channel + column * strides.column;
}

inline Pixel read_pixel(Column column, constant Layout& layout, int position) {
  const int row = source(layout.rows, position);
  if (!column.exists || row < 0) return Pixel{0.0f, 0.0f, false, true};
  const bool is_kept = !HAS_MASK || column.mask[row * layout.mask.row] != 0;
  const float x = float(column.x[row * layout.x.row]);
  const float y = float(column.y[row * layout.y.row]);
  return Pixel{x, y, true, is_kept};
}

// Masked pixels may hold anything. Their windows have no weight, so zeros will do.
inline Centred centred(Pixel pixel, Frame frame) {
  if (!pixel.is_kept) return Centred{0.0f, 0.0f};
  const float u = (pixel.x - frame.centre_x) + (pixel.y - frame.centre_y);
  const float d = pixel.x - pixel.y - frame.centre_difference;
  return Centred{u * frame.gain, d * frame.gain};
}

// The sum or the least of all threads' values, for each of them. Their number is a power of two.
template <bool IS_SUM>
inline float4 of_group(float4 value, threadgroup float4* line, int lane, int lanes) {
  line[lane] = value;
  for (int apart = lanes / 2; apart > 0; apart /= 2) {
    threadgroup_barrier(mem_flags::mem_threadgroup);
    if (lane < apart) {
      const float4 own = line[lane];
      const float4 other = line[lane + apart];
      line[lane] = IS_SUM ? own + other : min(own, other);
    }
  }
  threadgroup_barrier(mem_flags::mem_threadgroup);
  const float4 result = line[0];
  threadgroup_barrier(mem_flags::mem_threadgroup);  // before the line is used again
  return result;
}

// These two pass over NaN.
inline float lowered(float bound, float value) { return value < bound ? value : bound; }
inline float raised(float bound, float value) { return value > bound ? value : bound; }

// If nothing was seen, the two terms cancel.
inline float nearest_zero(float low, float high) { return max(low, 0.0f) + min(high, 0.0f); }

// The way from `origin` to the middle of the span that holds it and the bounds.
inline float middle(float low, float high, float origin) {
  return 0.5f * (min(low - origin, 0.0f) + max(high - origin, 0.0f));
}

// The rule of `ssim/centring.py`, for the rows from `first` to `stop`. A diagonal of the task is
// read first. Only if that stays far from zero are all its pixels.
inline Frame find_frame(Column column, constant Layout& layout, int first, int stop, float gain,
                        float span, threadgroup float4* line, int lane, int lanes) {
  float4 low = float4(LARGEST);  // of x, y and x - y
  float4 high = float4(-LARGEST);
  bool is_near = false;
  for (int is_whole = 0; is_whole < 2 && !is_near; ++is_whole) {
    const int from = is_whole ? first : first + lane * (stop - first) / lanes;
    for (int row = from; row < (is_whole ? stop : from + 1); ++row) {
      const Pixel pixel = read_pixel(column, layout, row);
      if (!pixel.exists || !pixel.is_kept) continue;
      const float error = pixel.x - pixel.y;
      low = float4{lowered(low.x, pixel.x), lowered(low.y, pixel.y), lowered(low.z, error), 0.0f};
      high = float4{raised(high.x, pixel.x), raised(high.y, pixel.y), raised(high.z, error), 0.0f};
    }
    low = of_group<false>(low, line, lane, lanes);
    high = -of_group<false>(-high, line, lane, lanes);
    is_near = max(low.x, -high.x) <= span && max(low.y, -high.y) <= span &&
              max(low.z, -high.z) <= span * HARMLESS_DIFFERENCE;
  }
  const float nearest_x = is_near ? 0.0f : nearest_zero(low.x, high.x);
  const float nearest_y = is_near ? 0.0f : nearest_zero(low.y, high.y);
  const float nearest_difference = is_near ? 0.0f : nearest_zero(low.z, high.z);
  const float middle_x = middle(low.x, high.x, nearest_x);
  const float middle_y = middle(low.y, high.y, nearest_y);
  float lift = nearest_zero(min(middle_x, middle_y), max(middle_x, middle_y));
  // A map shows each window's own error, so there no magnitude may grow at all.
  const bool grows = WANTS_MAP && abs(lift) > min(abs(nearest_x), abs(nearest_y));
  if (grows || !(abs(lift) <= span * LONGEST_LIFT)) lift = 0.0f;
  return Frame{nearest_x + lift, nearest_y + lift, nearest_difference, gain};
}

// Add a row into a column's open sums, and return the one that is now complete.
template <typename T>
inline T blur_down(T value, thread T* open) {
  const T complete = open[0] + value * DOWN[REACH_DOWN];
#pragma unroll
  for (int k = 0; k < REACH_DOWN; ++k) open[k] = open[k + 1] + value * DOWN[REACH_DOWN - 1 - k];
  return complete;  // the last of `open` stays 0
}

// Over the shared values from `first` on. Taps are symmetric, so this is its own adjoint.
template <typename T>
inline T blur_across(threadgroup const T* line, int first) {
  T total = line[first] * ACROSS[0];
#pragma unroll
  for (int k = 1; k <= REACH_ACROSS; ++k) total = total + line[first + k] * ACROSS[k];
  return total;
}

// The closed form, with the names of `ssim/formula.py`. `factor` scales the coefficients.
inline Scored score(float4 moments, float factor, Frame frame, constant Numbers& numbers) {
  const float mean_u = moments.x;
  const float mean_d = moments.y;
  const float c1 = 2.0f * numbers.c1;

  // The variances, within the limits that `centring.least_variance` explains.
  const float least_u = moments.z * (LEAST_VARIANCE * OWN_SQUARE);
  const float least_d = min(least_u, moments.w * LEAST_VARIANCE);
  float var_u = moments.z - mean_u * mean_u;
  float var_d = moments.w - mean_d * mean_d;
  if (var_u < least_u) var_u = least_u;
  if (var_d < least_d) var_d = 0.0f;

  // The score, halved.
  const float full_u = mean_u + (frame.centre_x + frame.centre_y) * frame.gain;
  const float full_d = (mean_d + frame.centre_difference * frame.gain) * numbers.luminance;
  const float twice_x = full_u + full_d;
  const float twice_y = full_u - full_d;
  const float over_lum_divisor = 1.0f / (full_u * full_u + c1 + full_d * full_d);
  const float over_cs_divisor = 1.0f / (var_u + var_d + 2.0f * numbers.c2);
  const float cs_loss = var_d * over_cs_divisor;
  const float by_lum = (1.0f - 2.0f * cs_loss) * full_d * over_lum_divisor;
  const float loss = cs_loss + by_lum * full_d;

  // The coefficients.
  const float by_cs = (twice_x * twice_y + c1) * over_lum_divisor * over_cs_divisor * factor;
  const float slope_u = by_cs * cs_loss;
  const float slope_d = slope_u - by_cs;
  const float pull = by_lum * factor * over_lum_divisor;
  const float base_x = slope_u * mean_u + slope_d * mean_d + pull * (full_u * twice_y + c1);
  const float base_y = slope_u * mean_u - slope_d * mean_d - pull * (full_u * twice_x + c1);
  return Scored{2.0f * loss, float4{slope_u, slope_d, base_x, base_y}};
}

// `out_x` gets the map or a gradient, and `sums` each task's sum and then each one's mass. A tensor
// that the flags leave out is never touched.
kernel void sweep(device const X_TYPE* x,
                  device const Y_TYPE* y,
                  device const WEIGHT_TYPE* weights,
                  device const uchar* mask,
                  device const float* ranges,
                  device float* out_x,
                  device float* out_y,
                  device float* sums,
                  constant Layout& layout,
                  constant Numbers& numbers,
                  uint task [[threadgroup_position_in_grid]],
                  uint tasks [[threadgroups_per_grid]],
                  uint own_thread [[thread_position_in_threadgroup]],
                  uint threads [[threads_per_threadgroup]]) {
  // With two lines, each of a row's barriers also says that the other line has been read.
  threadgroup float4 moments_line[MOST_THREADS];
  threadgroup float4 coefficients_line[MOST_THREADS];
  threadgroup float shares_line[MOST_THREADS];
  const int lane = int(own_thread);
  const int lanes = int(threads);

  // The task's rows, and the thread's column. Both count positions of the padded plane.
  const long plane = task / uint(layout.strips * layout.chunks);
  const long image = plane / layout.channels;
  const long channel = plane % layout.channels;
  const int top = int(task / uint(layout.strips) % uint(layout.chunks) * layout.chunk_rows);
  const int bottom = min(top + int(layout.chunk_rows), padded_length(layout.rows));
  const int first = HAS_GRADIENT ? max(top - REACH_DOWN, 0) : top;
  const int halo = HAS_GRADIENT ? REACH_ACROSS : 0;
  const int position = int(task % uint(layout.strips) * layout.strip_columns) - halo + lane;
  const bool is_owned = lane >= halo && lane < lanes - REACH_ACROSS;
  const int window_rows = padded_length(layout.rows) - REACH_DOWN;
  const int window_columns = padded_length(layout.columns) - REACH_ACROSS;
  const bool has_windows = lane < lanes - REACH_ACROSS && position >= 0 &&
                           position < window_columns && is_on_stride(layout.columns, position);

  const int shown = source(layout.columns, position);
  const Column column = {x + start_of(layout.x, image, channel, max(shown, 0)),
                         y + start_of(layout.y, image, channel, max(shown, 0)),
                         mask + start_of(layout.mask, image, channel, max(shown, 0)), shown >= 0};
  const long first_weight = start_of(layout.weight, image, channel, position);
  float range = numbers.data_range;
  if (HAS_RANGES) range = ranges[start_of(layout.ranges, image, channel, 0)];
  const Frame frame = find_frame(column, layout, first, bottom + REACH_DOWN, 1.0f / range,
                                 numbers.harmless_span * range, moments_line, lane, lanes);

  float4 open_moments[REACH_DOWN + 1] = {};
  float4 open_coefficients[REACH_DOWN + 1] = {};
  float open_shares[REACH_DOWN + 1] = {};
  float loss = 0.0f;
  float mass = 0.0f;
  float errors = 0.0f;
  for (int newest = first; newest < bottom + REACH_DOWN; ++newest) {
    const Pixel fresh = read_pixel(column, layout, newest);
    const Centred own = centred(fresh, frame);
    const float4 powers = float4{own.u, own.d, own.u * own.u, own.d * own.d};
    const float4 blurred_down = blur_down(powers, open_moments);
    float share = 0.0f;  // of a window's weight that lies on unmasked pixels
    if (RENORMALIZES) share = blur_down(float(fresh.is_kept), open_shares);
    const bool is_own_column = is_owned && is_in_image(layout.columns, position);
    const bool is_own_row = newest >= top && newest < bottom && is_in_image(layout.rows, newest);
    if (HAS_L1 && is_own_column && is_own_row) errors += abs(fresh.x - fresh.y);
    const int row = newest - REACH_DOWN;
    if (row < first) continue;  // in all threads alike, as barriers need

    moments_line[lane] = blurred_down;
    if (RENORMALIZES) shares_line[lane] = share;
    threadgroup_barrier(mem_flags::mem_threadgroup);
    float4 coefficients = float4(0.0f);
    if (has_windows && row < window_rows && is_on_stride(layout.rows, row)) {
      float4 moments = blur_across(moments_line, lane);
      float weight = 1.0f;
      if (HAS_WEIGHT) weight = float(weights[first_weight + row * layout.weight.row]);
      float factor = weight;
      if (RENORMALIZES) {
        const float inverse = 1.0f / max(blur_across(shares_line, lane), LEAST_SHARE);
        moments = moments * inverse;
        factor = factor * inverse;
      }
      const Scored scored = score(moments, factor, frame, numbers);
      coefficients = scored.coefficients;
      if (is_owned && row >= top) {
        loss += weight * scored.loss;
        mass += weight;
        const long at = (plane * window_rows + row) * window_columns + position;
        if (WANTS_MAP) out_x[at] = 1.0f - scored.loss;
      }
    }
    if (HAS_GRADIENT) coefficients_line[lane] = coefficients;
    threadgroup_barrier(mem_flags::mem_threadgroup);
    if (!HAS_GRADIENT || !is_owned) continue;

    // The gradient keeps the margins that show pixels, for `kernels/fold.py`.
    const float4 across = blur_across(coefficients_line, lane - REACH_ACROSS);
    const float4 fields = blur_down(across, open_coefficients);
    const Pixel pixel = read_pixel(column, layout, row);  // again, from the cache
    if (row < top || !pixel.exists) continue;
    const Centred again = centred(pixel, frame);
    const float gain = RENORMALIZES && !pixel.is_kept ? 0.0f : 4.0f * numbers.scale * frame.gain;
    const float along_u = again.u * fields.x;
    const float along_d = again.d * fields.y;
    float l1_step = 0.0f;
    if (HAS_L1 && is_own_column && is_in_image(layout.rows, row) && pixel.x != pixel.y) {
      l1_step = pixel.x > pixel.y ? numbers.l1_scale : -numbers.l1_scale;
    }
    const int height = padded_length(layout.rows) - 2 * cropped(layout.rows);
    const int width = padded_length(layout.columns) - 2 * cropped(layout.columns);
    const long out_row = plane * height + row - cropped(layout.rows);
    const long at = out_row * width + position - cropped(layout.columns);
    if (WANTS_X) out_x[at] = (fields.z - along_u - along_d) * gain + l1_step;
    if (WANTS_Y) out_y[at] = (fields.w - along_u + along_d) * gain - l1_step;
  }

  if (WANTS_MAP) return;
  const float4 totals = of_group<true>(float4{loss, errors, mass, 0.0f}, moments_line, lane, lanes);
  if (lane == 0) {
    sums[task] = totals.x * numbers.scale + totals.y * numbers.l1_scale;
    if (HAS_WEIGHT) sums[tasks + task] = totals.z;
    if (SUMS_ERRORS) sums[tasks + task] = totals.y;
  }
}

// A threadgroup adds up one row of `count` parts, and `offset` too. The order never changes.
kernel void add_up(device const float* parts,
                   device float* out,
                   constant long& count,
                   constant float& offset,
                   uint row [[threadgroup_position_in_grid]],
                   uint own_thread [[thread_position_in_threadgroup]],
                   uint threads [[threads_per_threadgroup]]) {
  threadgroup float4 line[MOST_THREADS];
  float total = 0.0f;
  float lost = 0.0f;  // Kahan's sum, since a large batch gives each thread thousands of parts
  for (long part = own_thread; part < count; part += threads) {
    const float term = parts[row * count + part] - lost;
    const float grown = total + term;
    lost = (grown - total) - term;
    total = grown;
  }
  const float4 totals = of_group<true>(float4(total), line, int(own_thread), int(threads));
  if (own_thread == 0) out[row] = totals.x + offset;
}
