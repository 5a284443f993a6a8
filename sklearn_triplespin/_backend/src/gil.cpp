// Takes the GIL back after a routine.
//
// Once the interpreter is ending, Python before 3.14 ends a thread that asks for the GIL, and
// glibc then unwinds its stack. That would release our arrays without the GIL, so the thread
// sleeps here until the process ends, as it does in later versions.

// Asks glibc for the pthread_cleanup_push of C, which stops the unwinding before any C++ frame.
// That of C++ is a destructor. It crashes in a build with its own unwinder, as Zig's builds are.
#undef __EXCEPTIONS

#include <Python.h>

#ifndef _WIN32
#include <pthread.h>
#include <unistd.h>
#endif

namespace triplespin {

#ifdef _WIN32
// Windows ends a thread without unwinding it.
void take_gil(PyThreadState* thread) { PyEval_RestoreThread(thread); }
#else
static void sleep_forever(void*) {
  while (true) pause();
}

void take_gil(PyThreadState* thread) {
  pthread_cleanup_push(sleep_forever, nullptr);
  PyEval_RestoreThread(thread);
  pthread_cleanup_pop(0);
}
#endif

}  // namespace triplespin
