// operator new and delete for Zig's builds for macOS. Its linker would export those of libc++,
// and the system would then share them between our C++ runtime and every other in the process.
// The language allows these operators no other visibility, so they go by their symbols.
#include <cstdlib>
#include <new>

void* allocate(std::size_t size) asm("__Znwm");
void* allocate_array(std::size_t size) asm("__Znam");
void release(void* memory) asm("__ZdlPv");
void release_sized(void* memory, std::size_t) asm("__ZdlPvm");
void release_array(void* memory) asm("__ZdaPv");
void release_sized_array(void* memory, std::size_t) asm("__ZdaPvm");
void* allocate_aligned(std::size_t size, std::size_t alignment) asm("__ZnwmSt11align_val_t");
void release_aligned(void* memory, std::size_t) asm("__ZdlPvSt11align_val_t");
void release_sized_aligned(void* memory, std::size_t, std::size_t) asm("__ZdlPvmSt11align_val_t");

void* allocate(std::size_t size) {
  if (void* const memory = std::malloc(size ? size : 1)) return memory;
  throw std::bad_alloc();
}

void* allocate_aligned(std::size_t size, std::size_t alignment) {
  void* memory;
  if (alignment < sizeof memory) alignment = sizeof memory;
  if (posix_memalign(&memory, alignment, size ? size : 1) != 0) throw std::bad_alloc();
  return memory;
}

void* allocate_array(std::size_t size) { return allocate(size); }
void release(void* memory) { std::free(memory); }
void release_sized(void* memory, std::size_t) { std::free(memory); }
void release_array(void* memory) { std::free(memory); }
void release_sized_array(void* memory, std::size_t) { std::free(memory); }
void release_aligned(void* memory, std::size_t) { std::free(memory); }
void release_sized_aligned(void* memory, std::size_t, std::size_t) { std::free(memory); }
