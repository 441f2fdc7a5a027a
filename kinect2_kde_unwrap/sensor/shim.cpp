// A C interface to libfreenect2's raw packets, for ctypes. Built by `kinect2-kde build-shim`.
#include <libfreenect2/frame_listener_impl.h>
#include <libfreenect2/logger.h>
#include <libfreenect2/packet_pipeline.h>

#include <cstdint>
#include <cstdio>
#include <cstring>
#include <libfreenect2/libfreenect2.hpp>
#include <memory>
#include <mutex>
#include <string>

namespace {

// Mirrored in device.py.
enum Status { OK, NO_SENSOR, NO_PERMISSION, AMBIGUOUS, OTHER_SERIAL, FAILED };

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

struct Sensor {
  // Only the Depth frame owns its bytes. The listener outlives the context, which closes the device.
  libfreenect2::SyncMultiFrameListener listener{libfreenect2::Frame::Depth};
  libfreenect2::Freenect2 context;
  libfreenect2::Freenect2Device* device = nullptr;       // the context owns it
  libfreenect2::DumpPacketPipeline* pipeline = nullptr;  // the device owns it
};

Status start(Sensor& sensor, const std::string& serial, std::string& detail) {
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
      sensor.device->setIrAndDepthFrameListener(&sensor.listener);
      if (sensor.device->startStreams(false, true)) return OK;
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

int k2_abi_version() { return 1; }

// Opens a sensor and starts its depth stream. `text` gets its serial, or the failure's detail.
int k2_open(const char* serial, void** handle, char* text, size_t text_size) {
  static std::mutex one_at_a_time;
  std::lock_guard<std::mutex> lock(one_at_a_time);
  std::string detail;
  Status status = FAILED;
  try {
    error_log().take();
    std::unique_ptr<Sensor> sensor(new Sensor);
    status = start(*sensor, serial, detail);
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

// Returns the packet's size, or 0 after `timeout_ms`. A packet that does not fit is not copied.
size_t k2_read(void* handle, unsigned char* packet, size_t packet_size, uint32_t* ticks,
               uint32_t* sequence, int timeout_ms) {
  Sensor* sensor = static_cast<Sensor*>(handle);
  libfreenect2::FrameMap frames;
  if (!sensor->listener.waitForNewFrame(frames, timeout_ms)) return 0;
  const libfreenect2::Frame* frame = frames[libfreenect2::Frame::Depth];
  const size_t size = frame->bytes_per_pixel;
  if (size <= packet_size) std::memcpy(packet, frame->data, size);
  *ticks = frame->timestamp;
  *sequence = frame->sequence;
  sensor->listener.release(frames);
  return size;
}

void k2_close(void* handle) {
  Sensor* sensor = static_cast<Sensor*>(handle);
  sensor->device->close();
  delete sensor;
}

}  // extern "C"
