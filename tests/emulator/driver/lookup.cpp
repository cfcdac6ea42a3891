// Finds entry points by name. Libraries ask for hundreds that they never call, so a missing one fails when called.
#include <dlfcn.h>

#include <algorithm>
#include <array>
#include <utility>

#include "calls.h"

namespace {
constexpr size_t MOST_MISSING = 1536;
auto& missing_names = *new std::vector<std::string>;

[[gnu::noinline]] Status refuse(size_t index) {
    Call call("unsupported");
    return unsupported("call " + missing_names[index]);
}

// Each missing name needs a function of its own, to know which name was called.
template <size_t index>
Status missing() {
    return refuse(index);
}

template <size_t... indices>
constexpr auto missing_functions(std::index_sequence<indices...>) {
    return std::array{&missing<indices>...};
}
}  // namespace

extern "C" void* emulator_lookup(const char* name) {
    static void* const library = dlopen("libcuda.so.1", RTLD_NOW | RTLD_NOLOAD);
    static constexpr auto functions = missing_functions(std::make_index_sequence<MOST_MISSING>());
    if (void* function = dlsym(library, name)) return function;
    std::lock_guard held(driver_lock);
    size_t index = std::find(missing_names.begin(), missing_names.end(), name) - missing_names.begin();
    if (index == missing_names.size()) missing_names.push_back(name);
    return reinterpret_cast<void*>(functions.at(index));
}

API cuGetProcAddress_v2(const char* name, void** function, int, u64, int* query_result) {
    *function = emulator_lookup(name);
    if (query_result) *query_result = 0;
    return SUCCESS;
}
