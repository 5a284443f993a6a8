// What Python's limited API needs to know of a 64-bit, little-endian target. It replaces the
// pyconfig.h of the Python that runs the build, which describes the wrong machine.
#ifndef Py_PYCONFIG_H
#define Py_PYCONFIG_H

#include <stddef.h>
#include <sys/types.h>

#define HAVE_STDDEF_H 1
#define HAVE_SSIZE_T 1
#define HAVE_WCHAR_H 1
#define HAVE_SYS_STAT_H 1

#define SIZEOF_INT __SIZEOF_INT__
#define SIZEOF_LONG __SIZEOF_LONG__  // 4 on Windows
#define SIZEOF_LONG_LONG __SIZEOF_LONG_LONG__
#define SIZEOF_SIZE_T __SIZEOF_SIZE_T__
#define SIZEOF_VOID_P __SIZEOF_POINTER__
#define SIZEOF_WCHAR_T __SIZEOF_WCHAR_T__

#ifdef _WIN32
#define MS_WINDOWS
#define MS_WIN32
#define MS_WIN64
// These two make every function and variable of Python an import from its DLL.
#define Py_ENABLE_SHARED 1
#define HAVE_DECLSPEC_DLL
#endif

#endif
