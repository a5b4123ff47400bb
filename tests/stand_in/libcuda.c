// A libcuda with no device behind it. It reports launches to a callback.
// It refuses to launch code that was unloaded, and like some drivers, to load code during a capture.
#include <stdint.h>

typedef void (*Callback)(unsigned programs, unsigned threads, void **parameters);
typedef struct { unsigned grid[3], block[3]; } LaunchConfig;  // the start of CUlaunchConfig

enum { WARP_SIZE = 10, MULTIPROCESSORS = 16, MOST_THREADS_OF_FUNCTION = 0 };

static Callback callback;
static int multiprocessors = 1;

void stand_in_configure(Callback on_launch, int count) { callback = on_launch, multiprocessors = count; }

// A module's handle is its number, and so is that of its one function.
enum { MOST_MODULES = 4096, INVALID_HANDLE = 400, UNSUPPORTED_IN_CAPTURE = 900 };
static char is_loaded[MOST_MODULES];
static uintptr_t modules;
static int is_capturing;

void stand_in_capture(int on) { is_capturing = on; }

int cuModuleLoadData(void **module) {
    if (is_capturing) return UNSUPPORTED_IN_CAPTURE;
    uintptr_t number = __sync_add_and_fetch(&modules, 1);
    is_loaded[number] = 1;
    *module = (void *)number;
    return 0;
}

int cuModuleGetFunction(void **function, void *module) { *function = module; return 0; }
int cuModuleUnload(void *module) { is_loaded[(uintptr_t)module] = 0; return 0; }

int cuLaunchKernelEx(LaunchConfig *config, void *function, void **parameters, void **extra) {
    if (!is_loaded[(uintptr_t)function]) return INVALID_HANDLE;
    if (callback) callback(config->grid[0], config->block[0], parameters);
    return 0;
}

int cuLaunchKernel(void *function, unsigned grid_x, unsigned grid_y, unsigned grid_z, unsigned block_x,
                   unsigned block_y, unsigned block_z, unsigned shared, void *stream, void **parameters,
                   void **extra) {
    if (!is_loaded[(uintptr_t)function]) return INVALID_HANDLE;
    if (callback) callback(grid_x, block_x, parameters);
    return 0;
}

int cuDeviceGetAttribute(int *value, int attribute, int device) {
    *value = attribute == WARP_SIZE ? 32 : attribute == MULTIPROCESSORS ? multiprocessors : 65536;
    return 0;
}

int cuFuncGetAttribute(int *value, int attribute, void *function) {
    *value = attribute == MOST_THREADS_OF_FUNCTION ? 1024 : 0;
    return 0;
}

// Device pointers are the host's own.
int cuPointerGetAttribute(uint64_t *value, int attribute, uint64_t pointer) { *value = pointer; return 0; }

int cuDeviceGet(int *device, int ordinal) { *device = ordinal; return 0; }
int cuCtxGetDevice(int *device) { *device = 0; return 0; }
int cuDriverGetVersion(int *version) { *version = 13000; return 0; }
int cuGetErrorString(int code, const char **text) { *text = "stand-in"; return 0; }

int cuCtxGetCurrent(void **context) { *context = (void *)1; return 0; }

#define SUCCEEDS(name) int name() { return 0; }
SUCCEEDS(cuInit) SUCCEEDS(cuDevicePrimaryCtxRetain) SUCCEEDS(cuCtxSetCurrent) SUCCEEDS(cuCtxGetLimit)
SUCCEEDS(cuCtxSetLimit) SUCCEEDS(cuFuncSetAttribute) SUCCEEDS(cuFuncSetCacheConfig)
SUCCEEDS(cuOccupancyMaxActiveClusters) SUCCEEDS(cuTensorMapEncodeTiled) SUCCEEDS(cuTensorMapEncodeIm2col)
SUCCEEDS(cuMemcpyHtoD_v2)
