// One launch of a Metal kernel as a program. Its threads are fibres, which run one after the other
// until each has reached a barrier. So a missing barrier lets one read what another has not written.
//
// Standard input has longs: the kernel's number, the groups, their threads, whether those run
// backwards, and the count of buffers. Each buffer follows, after its size. Standard output gets
// the buffers again, and then the count of operations.
#include <cstdio>
#include <cstdlib>  // unlike stdlib.h, it brings no `abs` of floats to clash with Metal's
#include <ucontext.h>

long counted_operations;
static char* buffers[31];
static unsigned number, groups, threads, current_group, current_thread;
static ucontext_t scheduler, fibres[1024];
static bool has_ended[1024];
static void run_kernel();  // it follows the source

void wait_for_the_group() { swapcontext(&fibres[current_thread], &scheduler); }

static void run_fibre() {
  run_kernel();
  has_ended[current_thread] = true;
}

static void run_group(char* stacks, long stack_bytes, bool is_backwards) {
  for (unsigned k = 0; k < threads; ++k) {
    getcontext(&fibres[k]);
    fibres[k].uc_stack.ss_sp = stacks + k * stack_bytes;
    fibres[k].uc_stack.ss_size = stack_bytes;
    fibres[k].uc_link = &scheduler;
    makecontext(&fibres[k], run_fibre, 0);
    has_ended[k] = false;
  }
  for (unsigned ended = 0; ended < threads;) {
    for (unsigned k = 0; k < threads; ++k) {
      current_thread = is_backwards ? threads - 1 - k : k;
      swapcontext(&scheduler, &fibres[current_thread]);
      ended += has_ended[current_thread];
    }
    if (ended % threads) exit((fputs("some threads passed a barrier by", stderr), 1));
  }
}

static long read_long() {
  long value;
  if (fread(&value, sizeof value, 1, stdin) != 1) abort();
  return value;
}

int main() {
  number = read_long();
  groups = read_long();
  threads = read_long();
  const bool is_backwards = read_long();
  const long count = read_long();
  long sizes[31];
  for (long k = 0; k < count; ++k) {  // each exactly as long as its tensor, for the sanitiser
    sizes[k] = read_long();
    buffers[k] = (char*)malloc(sizes[k]);
    if (fread(buffers[k], sizes[k], 1, stdin) != 1) abort();
  }
  const long stack_bytes = 1 << 15;
  static char* stacks = (char*)malloc(threads * stack_bytes);
  for (unsigned k = 0; k < groups; ++k) {
    current_group = is_backwards ? groups - 1 - k : k;
    run_group(stacks, stack_bytes, is_backwards);
  }
  for (long k = 0; k < count; ++k) fwrite(buffers[k], sizes[k], 1, stdout);
  fwrite(&counted_operations, sizeof counted_operations, 1, stdout);
}
