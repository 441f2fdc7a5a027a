// A C interface to libfreenect2's raw packets, for ctypes. Built by `kinect2-kde build-shim`.
#include <libfreenect2/logger.h>
#include <libfreenect2/packet_pipeline.h>

#include <chrono>
#include <condition_variable>
#include <cstdint>
#include <cstdio>
#include <cstring>
#include <deque>
#include <libfreenect2/frame_listener.hpp>
#include <libfreenect2/libfreenect2.hpp>
#include <memory>
#include <mutex>
#include <string>

namespace {

// Mirrored in device.py.
enum Status { OK, NO_SENSOR, NO_PERMISSION, AMBIGUOUS, OTHER_SERIAL, FAILED, NO_EXPOSURE };

// libfreenect2 tells why a call failed only through its one global logger.
struct ErrorLog : libfreenect2::Logger {
  std::mutex mutex;
  std::string errors;

  ErrorLog() { level_ = Error; }

  void log(Level level, const std::string& message) override {
    if (level > Error) return;
    std::lock_guard<std::mutex> lock(mutex);
    if (errors.size() < 1000) errors += message + " ";
  }

  std::string take() {
    std::lock_guard<std::mutex> lock(mutex);
    std::string taken;
    taken.swap(errors);
    return taken;
  }
};

ErrorLog& error_log() {
  static ErrorLog* log = new ErrorLog;  // libfreenect2 owns it
  static std::once_flag once;
  std::call_once(once, [] { libfreenect2::setGlobalLogger(log); });
  return *log;
}

// libfreenect2's own listener ignores its timeout, unless the library was built with ENABLE_CXX11.
struct Queue : libfreenect2::FrameListener {
  struct Entry {
    bool is_color;
    std::unique_ptr<libfreenect2::Frame> frame;
  };
  std::mutex mutex;
  std::condition_variable filled;
  std::deque<Entry> entries;

  bool onNewFrame(libfreenect2::Frame::Type type, libfreenect2::Frame* frame) override {
    if (type == libfreenect2::Frame::Ir) return false;  // it points into a buffer that is reused
    std::lock_guard<std::mutex> lock(mutex);
    if (entries.size() >= 4) entries.pop_front();
    entries.push_back(Entry{type == libfreenect2::Frame::Color, nullptr});
    entries.back().frame.reset(frame);
    filled.notify_one();
    return true;
  }

  Entry take(int timeout_ms) {
    std::unique_lock<std::mutex> lock(mutex);
    Entry entry{false, nullptr};
    if (filled.wait_for(lock, std::chrono::milliseconds(timeout_ms), [&] { return !entries.empty(); })) {
      entry = std::move(entries.front());
      entries.pop_front();
    }
    return entry;
  }
};

struct Sensor {
  Queue queue;  // it outlives the context, which closes the device
  libfreenect2::Freenect2 context;
  libfreenect2::Freenect2Device* device = nullptr;       // the context owns it
  libfreenect2::DumpPacketPipeline* pipeline = nullptr;  // the device owns it
};

// Mirrored in device.py.
struct Color {
  enum Mode : int { OFF, AUTOMATIC, FLICKER_FREE, MANUAL } mode;
  float compensation, exposure_ms, gain;
};

// These calls came with libfreenect2 0.2.1, whose version macros are those of 0.2.0.
template <typename Device>
auto expose(Device* device, const Color& color, int) -> decltype(device->setColorAutoExposure(0), true) {
  if (color.mode == Color::AUTOMATIC) device->setColorAutoExposure(color.compensation);
  if (color.mode == Color::FLICKER_FREE) device->setColorSemiAutoExposure(color.exposure_ms);
  if (color.mode == Color::MANUAL) device->setColorManualExposure(color.exposure_ms, color.gain);
  return true;
}

template <typename Device>
bool expose(Device*, const Color& color, long) {
  return color.mode <= Color::AUTOMATIC && color.compensation == 0;
}

Status start(Sensor& sensor, const std::string& serial, const Color& color, std::string& detail) {
  const int count = sensor.context.enumerateDevices();
  int index = serial.empty() && count == 1 ? 0 : -1;
  for (int i = 0; i < count; ++i) {
    const std::string found = sensor.context.getDeviceSerialNumber(i);
    detail += (i ? ", " : "") + found;
    if (found == serial) index = i;
  }
  Status status = count == 0 ? NO_SENSOR : serial.empty() ? AMBIGUOUS : OTHER_SERIAL;
  if (index >= 0) {
    sensor.pipeline = new libfreenect2::DumpPacketPipeline;
    sensor.device = sensor.context.openDevice(index, sensor.pipeline);
    if (sensor.device) {
      sensor.device->setIrAndDepthFrameListener(&sensor.queue);
      sensor.device->setColorFrameListener(&sensor.queue);
      if (!expose(sensor.device, color, 0)) return NO_EXPOSURE;
      if (sensor.device->startStreams(color.mode != Color::OFF, true)) return OK;
    }
    status = FAILED;
  }
  const std::string errors = error_log().take();
  if (errors.find("LIBUSB_ERROR_ACCESS") != std::string::npos) status = NO_PERMISSION;
  if (status != AMBIGUOUS && status != OTHER_SERIAL) detail = errors;
  return status;
}

}  // namespace

extern "C" {

int k2_abi_version() { return 2; }

// Opens a sensor and starts its streams. `text` gets its serial, or the failure's detail.
int k2_start(const char* serial, const Color* color, void** handle, char* text, size_t text_size) {
  // One at a time, for the log's sake; but not behind one that hangs.
  static std::timed_mutex one_at_a_time;
  std::unique_lock<std::timed_mutex> lock(one_at_a_time, std::chrono::seconds(10));
  std::string detail;
  Status status = FAILED;
  try {
    error_log().take();
    std::unique_ptr<Sensor> sensor(new Sensor);
    status = start(*sensor, serial, *color, detail);
    if (status == OK) {
      detail = sensor->device->getSerialNumber();
      *handle = sensor.release();
    }
  } catch (const std::exception& error) {
    status = FAILED;
    detail = error.what();
  }
  std::snprintf(text, text_size, "%s", detail.c_str());
  return status;
}

// Gives fx fy cx cy k1 k2 k3 p1 p2, and returns how many bytes of the P0 reply were copied.
size_t k2_calibration(void* handle, float* intrinsics, unsigned char* p0, size_t p0_size) {
  Sensor* sensor = static_cast<Sensor*>(handle);
  const auto ir = sensor->device->getIrCameraParams();
  const float values[] = {ir.fx, ir.fy, ir.cx, ir.cy, ir.k1, ir.k2, ir.k3, ir.p1, ir.p2};
  std::memcpy(intrinsics, values, sizeof values);
  size_t length = 0;
  const unsigned char* reply = sensor->pipeline->getDepthP0Tables(&length);
  if (!reply) return 0;
  if (length > p0_size) length = p0_size;
  std::memcpy(p0, reply, length);
  return length;
}

// Gives the 26 numbers of the colour camera.
void k2_color_calibration(void* handle, float* values) {
  const auto color = static_cast<Sensor*>(handle)->device->getColorCameraParams();
  static_assert(sizeof color == 26 * sizeof(float), "libfreenect2's colour parameters have changed");
  std::memcpy(values, &color, sizeof color);
}

// Returns the size of the next packet or JPEG, or 0 after `timeout_ms`. One that does not fit is
// not copied.
size_t k2_next(void* handle, unsigned char* data, size_t capacity, uint32_t* ticks,
               uint32_t* sequence, int timeout_ms, int* is_color) {
  const Queue::Entry entry = static_cast<Sensor*>(handle)->queue.take(timeout_ms);
  if (!entry.frame) return 0;
  const size_t size = entry.frame->bytes_per_pixel;
  if (size <= capacity) std::memcpy(data, entry.frame->data, size);
  *ticks = entry.frame->timestamp;
  *sequence = entry.frame->sequence;
  *is_color = entry.is_color;
  return size;
}

void k2_close(void* handle) {
  Sensor* sensor = static_cast<Sensor*>(handle);
  sensor->device->close();
  delete sensor;
}

}  // extern "C"
